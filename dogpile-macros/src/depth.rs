//! Finds cached functions that call each other so deeply that the compiler would give up.
//!
//! It proves a future `Send` to a depth of 128. A plain `async fn` takes three levels of that, and a
//! cached one nine. A future boxed as `dyn Future + Send` starts the count again. But to box it the
//! compiler must know early whether it is `Send`, which fails for functions that call each other in
//! a circle, and for some lifetimes. So only what would soon be too deep is boxed.
//!
//! For that, the attribute remembers the crate's cached functions so far, and what they call, by
//! name. If it forgets them, nothing is boxed, and a chain can be 14 long.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;

use quote::ToTokens;

use crate::function::Function;

/// The rest of the 128 is for the callers above a chain, and for what its last function awaits.
const MOST_LEVELS: usize = 80;
const LEVELS: usize = 9;
const LEVELS_OF_JUDGES: usize = 2;
const LEVELS_OF_A_SPAN: usize = 7;

type Edges = BTreeMap<String, BTreeSet<String>>;

/// The cached functions that are not boxed.
struct Calls {
    levels: BTreeMap<String, usize>,
    callees: Edges,
    callers: Edges,
}

impl Calls {
    const NONE: Self =
        Self { levels: BTreeMap::new(), callees: Edges::new(), callers: Edges::new() };

    /// The levels of the longest chain from a function along these edges, itself included. Each
    /// function that it comes to is added to `known`.
    fn longest<'a>(
        &self,
        from: &'a str,
        edges: &'a Edges,
        known: &mut BTreeMap<&'a str, usize>,
    ) -> usize {
        let Some(own) = self.levels.get(from) else { return 0 };
        if let Some(levels) = known.get(from) {
            return *levels;
        }
        // Ends a circle.
        known.insert(from, 0);
        let rest =
            edges.get(from).into_iter().flatten().map(|next| self.longest(next, edges, known));
        let levels = own + rest.max().unwrap_or(0);
        known.insert(from, levels);
        levels
    }

    /// Adds a function, unless it is to be boxed.
    fn is_too_deep(&mut self, name: &str, own: usize, code: &str) -> bool {
        let callees = called_in(code);
        // A circle needs a box somewhere, and may be closed by a function that is yet to come.
        let may_close_a_circle =
            ["pin", ".boxed", ".boxed_local"].iter().any(|it| callees.contains(*it));
        for callee in &callees {
            self.callers.entry(callee.clone()).or_default().insert(name.into());
        }
        self.callees.entry(name.into()).or_default().extend(callees);
        self.levels.insert(name.into(), own);
        let mut below = BTreeMap::new();
        let levels = self.longest(name, &self.callees, &mut below)
            + self.longest(name, &self.callers, &mut BTreeMap::new())
            - own;
        let is_in_a_circle =
            may_close_a_circle || below.keys().any(|it| self.callees[*it].contains(name));
        levels > MOST_LEVELS && !is_in_a_circle && self.levels.remove(name).is_some()
    }
}

/// Whether to box this function's future.
pub(crate) fn is_too_deep(function: &Function) -> bool {
    static CALLS: Mutex<Calls> = Mutex::new(Calls::NONE);
    if function.options.background || function.boxed_body.is_some() {
        // Its body is in such a box already.
        return false;
    }
    let code = function.item.block.to_token_stream().to_string();
    // An `#[instrument]` above the attribute is in the body by now.
    let has_span = function.instrument().is_some() || code.contains("__tracing_instrument_future");
    let own = LEVELS
        + usize::from(function.is_judged()) * LEVELS_OF_JUDGES
        + usize::from(has_span) * LEVELS_OF_A_SPAN;
    let dot = if function.item.sig.receiver().is_some() { "." } else { "" };
    CALLS
        .lock()
        .is_ok_and(|mut calls| calls.is_too_deep(&format!("{dot}{}", function.name()), own, &code))
}

/// The names that stand before `(` or `::<`, a method's with its dot.
fn called_in(code: &str) -> BTreeSet<String> {
    let code = code.replace(":: <", "(").replace("::<", "(");
    let before_each = code.rsplit('(').skip(1).map(str::trim_end);
    let last_name = |text: &str| {
        let (before, name) =
            text.split_at(text.trim_end_matches(|c: char| c.is_alphanumeric() || c == '_').len());
        let dot = if before.trim_end().ends_with('.') { "." } else { "" };
        (!name.is_empty()).then(|| format!("{dot}{name}"))
    };
    before_each.filter_map(last_name).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Which of the functions are boxed, given each one's callee and how that is called.
    fn boxed(body: &str, calls: impl Iterator<Item = (usize, usize)>) -> Vec<usize> {
        let mut all = Calls::NONE;
        let mut add = |(caller, callee): &(usize, usize)| {
            all.is_too_deep(
                &format!("f{caller}"),
                LEVELS,
                &body.replace('#', &format!("f{callee}")),
            )
        };
        calls.filter(|call| add(call)).map(|(caller, _)| caller).collect()
    }

    fn chain() -> impl DoubleEndedIterator<Item = (usize, usize)> {
        (1..=20).map(|n| (n, n - 1))
    }

    #[test]
    fn every_ninth_function_of_a_chain_is_boxed_in_whatever_order_they_come() {
        assert_eq!(boxed("{ #(n).await }", chain()), [9, 18]);
        assert_eq!(boxed("{ a::#::<u8>(n).await }", chain().rev()), [12, 3]);
        assert_eq!(boxed("#()", [1, 2, 3, 4, 6, 7, 8, 9, 5].into_iter().map(|n| (n, n - 1))), [5]);
    }

    #[test]
    fn many_callers_methods_of_the_same_names_and_circles_are_not_boxed() {
        assert_eq!(boxed("#()", (1..=100).map(|n| (n, 1))), [0; 0]);
        assert_eq!(boxed("other.#()", chain()), [0; 0]);
        assert_eq!(boxed("#()", (0..9).map(|n| (n, (n + 1) % 9))), [0; 0]);
        assert_eq!(boxed("Box::pin(#()).await", chain()), [0; 0]);
    }
}
