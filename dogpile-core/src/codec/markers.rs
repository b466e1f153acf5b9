//! MessagePack as a row of markers, read without knowing the value's type.

use rmp::Marker;
use smallvec::SmallVec;

use super::Limits;

/// One value, or the start of a list or a map, whose members come with markers of their own.
pub(super) struct Item<'a> {
    pub(super) marker: Marker,
    /// The marker, and the bytes that give the body's length.
    pub(super) head: &'a [u8],
    pub(super) body: &'a [u8],
}

impl<'a> Item<'a> {
    /// Takes the next one off the input. `None` if that is empty or cut off.
    #[inline]
    pub(super) fn take(input: &mut &'a [u8]) -> Option<Self> {
        let marker = Marker::from_u8(*input.first()?);
        let (len_bytes, fixed) = layout(marker);
        let head = input.split_off(..1 + len_bytes)?;
        let body = input.split_off(..fixed.checked_add(number(&head[1..]) as usize)?)?;
        Some(Self { marker, head, body })
    }

    /// How many items it holds, if it counts as a level.
    fn members(&self) -> Option<u64> {
        use Marker::*;
        match self.marker {
            FixArray(len) => Some(len.into()),
            FixMap(len) => Some(2 * u64::from(len)),
            Array16 | Array32 => Some(number(self.body)),
            Map16 | Map32 => Some(2 * number(self.body)),
            FixExt1 | FixExt2 | FixExt4 | FixExt8 | FixExt16 | Ext8 | Ext16 | Ext32 => Some(0),
            _ => None,
        }
    }
}

fn number(big_endian: &[u8]) -> u64 {
    big_endian.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

/// After the marker: how many bytes give a length in bytes, and how many follow besides.
#[inline]
fn layout(marker: Marker) -> (usize, usize) {
    use Marker::*;
    match marker {
        FixPos(_) | FixNeg(_) | FixArray(_) | FixMap(_) | Null | True | False | Reserved => (0, 0),
        FixStr(len) => (0, len.into()),
        U8 | I8 => (0, 1),
        U16 | I16 | Array16 | Map16 | FixExt1 => (0, 2),
        FixExt2 => (0, 3),
        U32 | I32 | F32 | Array32 | Map32 => (0, 4),
        FixExt4 => (0, 5),
        U64 | I64 | F64 => (0, 8),
        FixExt8 => (0, 9),
        FixExt16 => (0, 17),
        Str8 | Bin8 => (1, 0),
        Str16 | Bin16 => (2, 0),
        Str32 | Bin32 => (4, 0),
        Ext8 => (1, 1),
        Ext16 => (2, 1),
        Ext32 => (4, 1),
    }
}

/// Whether the bytes are exactly one value, within the depth allowed. rmp-serde ignores trailing
/// bytes, and does not count enums towards its depth limit.
pub(super) fn is_well_formed(mut bytes: &[u8], limits: Limits) -> bool {
    let (mut to_come, mut outer) = (1, SmallVec::<[u64; 16]>::new());
    while let Some(item) =
        Item::take(&mut bytes).filter(|it| !matches!(it.marker, Marker::Reserved))
    {
        to_come -= 1;
        if let Some(members) = item.members() {
            if outer.len() >= limits.max_depth.into() {
                return false;
            }
            outer.push(std::mem::replace(&mut to_come, members));
        }
        while to_come == 0 {
            let Some(rest) = outer.pop() else { return bytes.is_empty() };
            to_come = rest;
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};
    use serde::Deserialize;
    use serde::de::IgnoredAny;

    use super::*;

    #[test]
    fn any_trailing_byte_is_noticed() {
        let limits = Limits { max_bytes: 0, max_depth: 8 };
        assert!(is_well_formed(&[0x91, 1], limits) && !is_well_formed(&[0x91], limits));
        assert!((0..=255).all(|extra| !is_well_formed(&[0x91, 1, extra], limits)));
    }

    #[test]
    fn it_accepts_what_rmp_serde_reads_to_the_last_byte() {
        let (mut rng, mut accepted) = (SmallRng::seed_from_u64(1), 0);
        for _ in 0..200_000 {
            let max_depth = rng.gen_range(0..4);
            let len = rng.gen_range(0..8);
            let mut byte = || match rng.gen_range(0..4) {
                0 => rng.gen_range(0xc0..0xe0),
                1 => [0x80, 0x90, 0xa0][rng.gen_range(0..3)] + rng.gen_range(0..3),
                _ => rng.gen_range(0..2),
            };
            let bytes: Vec<u8> = (0..len).map(|_| byte()).collect();
            let mut reader = rmp_serde::Deserializer::new(std::io::Cursor::new(&bytes));
            reader.set_max_depth(usize::from(max_depth) + 1);
            let expected = IgnoredAny::deserialize(&mut reader).is_ok() && reader.position() == len;
            assert_eq!(
                is_well_formed(&bytes, Limits { max_bytes: 0, max_depth }),
                expected,
                "{bytes:x?}"
            );
            accepted += u32::from(expected && len > 2);
        }
        assert!(accepted > 1000, "{accepted}");
    }
}
