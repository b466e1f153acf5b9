//! `dogpile invalidate` and `dogpile expire`

use dogpile::__private::operator::Target;
use dogpile::{Error, ErrorKind};
use serde::Serialize;

use crate::arguments::Which;
use crate::cache::Cache;
use crate::output::{Report, without_password};

#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Effect {
    Invalidated,
    Expired,
}

#[derive(Serialize)]
pub(crate) struct Changed {
    effect: Effect,
    target: String,
    /// The backend had something of it. `None` if that could not be read.
    found: Option<bool>,
}

pub(crate) async fn run(
    cache: &Cache<'_>,
    which: &Which,
    effect: Effect,
) -> Result<Changed, Error> {
    let (target, scope) = (which.target(), cache.scope());
    let region = match target {
        Target::Key(key) => cache.region_of(key)?,
        _ => cache.region(cache.region_name())?,
    };
    // It is done even if nothing is found, since a load may be under way.
    let found = target.is_there(&region).await.ok();
    let done = match effect {
        Effect::Invalidated => target.invalidate(&region).await,
        Effect::Expired => target.expire(&region).await,
    };
    done.map_err(|error| match error.kind() {
        ErrorKind::Key => error,
        kind => Error::new(kind, format_args!("it may not have taken effect: {error}")),
    })?;
    let mistake = cache.mistake_in(target).filter(|_| found == Some(false));
    let target = match target {
        Target::Key(key) => cache.describe_key(key),
        Target::Function(name) => format!("function `{}` in {scope}", without_password(name)),
        Target::Tag(tag) => format!("tag `{}` in {scope}", without_password(tag)),
        Target::All => format!("entries in {scope}"),
    };
    match mistake {
        Some(mistake) => {
            Err(Error::new(ErrorKind::Key, format_args!("found no {target}; {mistake}")))
        }
        None => Ok(Changed { effect, target, found }),
    }
}

impl Report for Changed {
    fn lines(&self) -> Vec<String> {
        let hint = "Nothing live was found in the backend. If there should have been, check the name, \
                    --prefix and --region.";
        let hint = (self.found == Some(false)).then(|| hint.into());
        [format!("{:?} {}.", self.effect, self.target)].into_iter().chain(hint).collect()
    }
}
