//! Tells collections apart by their type's name, since serde has only lists and maps.

use std::any::type_name;

use castaway::cast;
use serde::Serialize;

use super::sink::{Piece, Sink};
use super::walk::describe;

fn without_arguments(name: &str) -> &str {
    name.split('<').next().unwrap_or(name)
}

/// A slice's name ends in that of its members. For it and a `Vec`, the compiler gives the answer.
#[inline]
pub(super) fn is_hash_set(name: &str) -> bool {
    let is_a_list = name.starts_with("&alloc::vec::") || name.starts_with("&[");
    !is_a_list && without_arguments(name).ends_with("HashSet")
}

/// Whether it keeps the order in which it was filled. Sees through references and pointers.
#[inline]
pub(super) fn is_ordered_map(name: &str) -> bool {
    let is_of_std =
        name.starts_with("&std::collections::") || name.starts_with("&alloc::collections::");
    !is_of_std && names_an_ordered_map(name)
}

fn names_an_ordered_map(name: &str) -> bool {
    let is_pointer =
        |path: &&str| ["::Arc", "::Rc", "::Box", "::Cow"].iter().any(|it| path.ends_with(it));
    let path = name.split('<').find(|path| !is_pointer(path)).unwrap_or_default();
    let path = path.trim_start_matches('&').trim_start_matches("mut ");
    ["indexmap::map::", "ordermap::map::", "linked_hash_map::", "hashlink::linked_hash_map::"]
        .iter()
        .any(|module| path.starts_with(module))
}

/// For a plain `Vec<u8>`, which need not be copied.
#[inline(always)]
pub(crate) fn as_byte_vector<T: ?Sized>(value: &T) -> Option<&[u8]> {
    cast!(value, &Vec<u8>).ok().map(Vec::as_slice)
}

/// For one that has come through a pointer or a wrapper.
#[inline(always)]
pub(crate) fn is_byte_vector<I: IntoIterator>() -> bool {
    type_name::<I::IntoIter>() == type_name::<std::slice::Iter<'_, u8>>()
}

/// Only serde can look inside the items. Once optimised, this is a plain copy.
#[inline]
pub(crate) fn copy_byte_vector(items: impl Iterator<Item: Serialize>) -> Vec<u8> {
    let byte = |item| {
        let mut byte = Byte::default();
        let _ = describe(&item, &mut byte, 0);
        byte.0
    };
    items.map(byte).collect()
}

#[derive(Default)]
struct Byte(u8);

impl Sink for Byte {
    #[inline(always)]
    fn put(&mut self, piece: Piece<'_>) {
        if let Piece::Unsigned(n, _) = piece {
            self.0 = n as u8;
        }
    }

    type Part = ();

    fn into_part(self) {}

    fn put_part(&mut self, (): &()) {}
}
