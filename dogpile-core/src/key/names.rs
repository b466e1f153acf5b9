//! Where each kind of key lies. The character after the region's path tells the kinds apart.
//!
//! ```text
//! dogpile:{users.eu:app::get(7)}       a function's entry
//! dogpile:{users.eu/u:7}               an entry under a direct key
//! dogpile:{users.eu}:stamp             a region's stamp
//! dogpile:{users.eu:app::get}:stamp    a function's stamp
//! dogpile:{users.eu#9f…}:stamp         a tag's stamp
//! dogpile:{users:app::get#}:3          a permit, which only ever has a lease
//! ```

use std::fmt::Display;

use super::text::{Alphabet, Text};
use super::{Key, KeyParts, slot, unescape};

/// A tag's digest. Tags are often made from arguments, which `hash_key` keeps out of key names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Tag(pub(crate) [u8; Self::LEN]);

impl Tag {
    pub(crate) const LEN: usize = 16;

    pub(crate) fn new(tag: impl Display) -> Self {
        let mut digest = [0; Self::LEN];
        digest.copy_from_slice(&blake3::hash(tag.to_string().as_bytes()).as_bytes()[..Self::LEN]);
        Self(digest)
    }

    /// What the tag of a dependency starts with, in place of half its digest.
    const DEPENDENCY: [u8; 8] = *b"depends:";
    /// Borne by every entry whose load tracked its dependencies.
    pub(crate) const TRACKED: Self = Self(*b"depends:tracked.");
    /// Borne by a value that was made from one without an entry, and so stays in its process too.
    pub(crate) const IN_PROCESS: Self = Self(*b"depends:process.");
    /// Borne by a value that was made from an expired one, and so is fresh only briefly.
    pub(crate) const PROVISIONAL: Self = Self(*b"depends:expired.");
    /// Borne by a result with dependencies that cannot be followed. No entry has it.
    pub(crate) const UNFOLLOWED: Self = Self(*b"depends:unknown.");

    pub(crate) fn is_dependency(self) -> bool {
        self.0.starts_with(&Self::DEPENDENCY)
    }
}

/// A region's place below its root, escaped, with a dot before each level. Empty for the root.
#[derive(Clone, Debug, Default)]
pub(crate) struct RegionPath(String);

impl RegionPath {
    pub(crate) const ROOT: &'static Self = &Self(String::new());

    pub(crate) fn child(&self, name: &str) -> Self {
        let mut path = self.0.clone();
        for level in name.split('.') {
            path.push('.');
            path.push_str(&Text::of(level, Alphabet::Word));
        }
        Self(path)
    }

    pub(crate) fn join(&self, below: &Self) -> Self {
        Self([self.as_str(), below.as_str()].concat())
    }

    #[inline]
    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    /// How many levels it has, with the root.
    pub(crate) fn depth(&self) -> usize {
        1 + self.0.matches('.').count()
    }

    /// The path of each level below the root, down to this one.
    pub(crate) fn levels(&self) -> impl Iterator<Item = &str> {
        let ends_level = |end: &usize| self.0.as_bytes().get(*end).is_none_or(|next| *next == b'.');
        (1..=self.0.len()).filter(ends_level).map(|end| &self.0[..end])
    }
}

/// Builds the keys of one root region.
pub(crate) struct Names {
    prefix: String,
    /// `prefix:{root`
    start: String,
}

impl Names {
    pub(crate) fn new(prefix: &str, root: &str) -> Self {
        let prefix = Text::of(prefix, Alphabet::Prose);
        Self { start: format!("{prefix}:{{{}", Text::of(root, Alphabet::Word)), prefix }
    }

    pub(crate) fn prefix(&self) -> &str {
        &self.prefix
    }

    pub(crate) fn owns(&self, key: &str) -> bool {
        key.strip_prefix(&self.start)
            .is_some_and(|rest| rest.starts_with(['.', ':', '/', '#', '}']))
    }

    pub(crate) fn function_entry(&self, path: &RegionPath, function: &str, arguments: &str) -> Key {
        Key::concat(&[&self.start, &path.0, ":", function, "(", arguments, ")}"])
    }

    pub(crate) fn direct_entry(&self, path: &RegionPath, key: &str) -> Key {
        Key::concat(&[&self.start, &path.0, "/", &Text::of(key, Alphabet::Prose), "}"])
    }

    pub(crate) fn region_stamp(&self, level: &str) -> Key {
        Key::concat(&[&self.start, level, "}:stamp"])
    }

    pub(crate) fn function_stamp(&self, path: &RegionPath, function: &str) -> Key {
        Key::concat(&[&self.start, &path.0, ":", function, "}:stamp"])
    }

    pub(crate) fn tag_stamp(&self, level: &str, tag: Tag) -> Key {
        Key::concat(&[
            &self.start,
            level,
            &format!("#{:032x}", u128::from_be_bytes(tag.0)),
            "}:stamp",
        ])
    }

    /// The keys whose leases are one permit of `max_loads`, and its reservation. A pool's are in one
    /// slot, so that it is either shared or not.
    pub(crate) fn permit(&self, pool: &str, number: usize) -> [Key; 2] {
        ["", ":next"]
            .map(|end| Key::concat(&[&self.start, ":", pool, &format!("#}}:{number}"), end]))
    }

    /// The tag of whatever was made from this entry, or from one with this stamp. Its stamp in the
    /// root region is in the key's slot, so that a write needs only the key's shard.
    pub(crate) fn dependency_on(&self, key: &Key) -> Tag {
        let Tag(mut digest) = Tag::new(key);
        digest[..Tag::DEPENDENCY.len()].copy_from_slice(&Tag::DEPENDENCY);
        digest[Tag::LEN - 3..].fill(0);
        let ending = slot::ending(self.tag_stamp("", Tag(digest)).slot(), key.slot());
        digest[Tag::LEN - 3..].copy_from_slice(&ending);
        Tag(digest)
    }

    /// The stamp that must change after this entry or stamp has. The root region's stamps have
    /// none, since dependents bear those themselves.
    pub(crate) fn dependents_stamp(&self, key: &Key) -> Option<Key> {
        let is_of_root = key.as_str().strip_prefix(&self.start)?.starts_with(['}', '#']);
        (!is_of_root).then(|| self.tag_stamp("", self.dependency_on(key)))
    }

    /// What the keys of this region, and some others, start with.
    pub(crate) fn scan_prefix(&self, path: &RegionPath) -> String {
        [self.start.as_str(), path.as_str()].concat()
    }

    /// The key that a name from [`parse_entry`](Self::parse_entry) stands for, if it is a function's
    /// or a hash.
    pub(crate) fn listed_entry(&self, path: &RegionPath, name: &str) -> Key {
        let kind = if name.starts_with('#') && !name.ends_with(')') { "/" } else { ":" };
        Key::concat(&[&self.start, &path.0, kind, name, "}"])
    }

    /// The place of this key's region, if that is this root or below it.
    pub(crate) fn path_of(&self, key: &KeyParts<'_>) -> Option<RegionPath> {
        let root = self.start.strip_prefix(key.prefix)?.strip_prefix(":{")?;
        let path = key.region.strip_prefix(root)?;
        (path.is_empty() || path.starts_with('.')).then(|| RegionPath(path.into()))
    }

    /// The name for users, if `key` is an entry of exactly this region.
    pub(crate) fn parse_entry(&self, path: &RegionPath, key: &Key) -> Option<String> {
        let parts = KeyParts::of(key.as_str())?;
        (self.path_of(&parts)?.0 == path.0).then(|| {
            if parts.function.is_some() { parts.name.into() } else { unescape(parts.name) }
        })
    }
}
