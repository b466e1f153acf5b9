//! What the attribute knows of a function, and from that the function's name in keys.

use crate::engine::Name;
use crate::key::{Alphabet, Text};
use crate::options::Storage;

/// What the attribute knows of a function. Generated code has it as a constant.
pub struct Site {
    /// The function's own name.
    pub name: &'static str,
    /// The `namespace` option.
    pub namespace: Option<&'static str>,
    /// The `version` option.
    pub version: Option<u64>,
    /// What kind of item this site is in.
    pub owner: Owner,
    /// `module_path!()`
    pub module: &'static str,
    /// The line and column of the attribute, or of the outermost macro call that made it.
    pub position: (u32, u32),
    /// A hash of the function's tokens, which tells apart those that one macro call made.
    pub digest: u32,
    /// The `hash_key` option.
    pub hash_key: bool,
    /// The `lossy` option.
    pub lossy: bool,
    /// The `background` option.
    pub background: bool,
    /// The `local` option.
    pub local: bool,
    /// It is not async.
    pub plain: bool,
    /// It has `max_entries`.
    pub bounded: bool,
    /// It has a span of its own, by `#[instrument]`.
    pub instrumented: bool,
    /// `ttl` is an expression, or there is a `ttl_from`.
    pub ttl_varies: bool,
}

/// The item that holds a [`Site`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Owner {
    /// A free function.
    Function,
    /// A companion of a free function, one level below it.
    Companion,
    /// A method or an associated function, or a companion beside it.
    Method,
}

impl Site {
    /// For the fields that generated code leaves out.
    pub const DEFAULT: Self = Self {
        name: "",
        namespace: None,
        version: None,
        owner: Owner::Companion,
        module: "",
        position: (0, 0),
        digest: 0,
        hash_key: false,
        lossy: false,
        background: false,
        local: false,
        plain: false,
        bounded: false,
        instrumented: false,
        ttl_varies: false,
    };

    #[inline]
    pub(super) fn storage(&self) -> Storage {
        Storage { is_local: self.local, is_plain: self.plain, is_bounded: self.bounded }
    }

    /// `closure` is the type name of a closure at this site; `types` are the function's own
    /// type and const parameters.
    pub(crate) fn resolve(&self, closure: &str, types: &[String]) -> Name {
        let closure = without_lifetimes(closure);
        let mut parents = segments(&closure);
        parents.retain(|segment| !segment.starts_with("{{closure}}"));
        parents.truncate(parents.len().saturating_sub(if self.owner == Owner::Companion {
            2
        } else {
            1
        }));
        let parent =
            match parents.last().and_then(|last| last.strip_prefix("<impl ")?.strip_suffix('>')) {
                // The module that an `impl` block happens to be in is no part of its type's name.
                Some(owner) if !owner.contains(" for ") => owner.to_owned(),
                _ => parents.join("::"),
            };
        let in_impl = self.owner == Owner::Method || parent.ends_with('>');
        let path = match self.namespace {
            Some(namespace) if in_impl => format!("{namespace}{}", varying_part(&parent)),
            Some(namespace) => namespace.to_owned(),
            None if in_impl || parent.replace("r#", "") == self.module.replace("r#", "") => {
                format!("{parent}::{}", self.name)
            }
            // Two blocks of one function can each hold a function of this name.
            None => {
                let Self { name, position: (line, column), digest, .. } = self;
                format!("{parent}::{name}:{line}:{column}:{digest:08x}")
            }
        };
        let function = Text::of(&path, Alphabet::Path);
        let mut instance = function.clone();
        if let Some(version) = self.version {
            instance += &format!("@v{version}");
        }
        if !types.is_empty() {
            instance +=
                &format!("@<{}>", Text::of(&without_lifetimes(&types.join(", ")), Alphabet::Path));
        }
        Name { function, instance, storage: self.storage() }
    }
}

/// Compilers differ in whether they print these.
fn without_lifetimes(name: &str) -> String {
    name.replace("<'_>", "").replace("'_, ", "")
}

/// Splits a path at each `::` outside angle brackets.
fn segments(path: &str) -> Vec<&str> {
    let (mut segments, mut start, mut depth) = (Vec::new(), 0, 0_usize);
    for (at, c) in path.char_indices() {
        match c {
            '<' => depth += 1,
            '>' if !path[..at].ends_with('-') => depth = depth.saturating_sub(1),
            ':' if depth == 0 && at >= start && path[at..].starts_with("::") => {
                segments.push(&path[start..at]);
                start = at + 2;
            }
            _ => {}
        }
    }
    segments.push(&path[start..]);
    segments
}

/// What one piece of source can still differ in under a `namespace`: an inherent `impl`'s type
/// arguments, or all of `<Type as Trait>`, since a default method serves many types.
fn varying_part(owner: &str) -> &str {
    owner.find('<').map_or("", |at| &owner[at..])
}
