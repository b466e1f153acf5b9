pub(crate) mod change;
pub(crate) mod check;
pub(crate) mod show;
pub(crate) mod top;

use dogpile::EntryInfo;
use serde::Serialize;

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
enum State {
    Fresh,
    Stale,
    /// Never served again, but it takes up room until it expires or is replaced.
    Dead,
}

impl State {
    fn of(entry: &EntryInfo) -> Self {
        match [entry.fresh_for, entry.stale_for].map(|left| !left.is_zero()) {
            [true, _] => Self::Fresh,
            [false, true] => Self::Stale,
            [false, false] => Self::Dead,
        }
    }
}
