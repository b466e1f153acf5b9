//! A function's arguments, as generated code lists them.

use serde::Serialize;

use super::sink::{Piece, Sink};
use super::walk::{Walked, describe};

/// The arguments in a key, as a list of any length: `(&a, (&b, ()))`.
pub trait Arguments {
    #[doc(hidden)]
    const EMPTY: bool;

    #[doc(hidden)]
    fn write<S: Sink>(&self, sink: &mut S, max_depth: u16) -> Walked;
}

impl Arguments for () {
    const EMPTY: bool = true;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn write<S: Sink>(&self, _: &mut S, _: u16) -> Walked {
        Ok(())
    }
}

impl<A: Serialize, Rest: Arguments> Arguments for (A, Rest) {
    const EMPTY: bool = false;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn write<S: Sink>(&self, sink: &mut S, max_depth: u16) -> Walked {
        describe(&self.0, sink, max_depth)?;
        if !Rest::EMPTY {
            sink.put(Piece::Comma);
        }
        self.1.write(sink, max_depth)
    }
}
