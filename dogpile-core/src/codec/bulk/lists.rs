use rmp::Marker;
use rmp::encode::{write_array_len, write_uint};

use super::SHORTEST;

/// The same MessagePack with its byte vectors as lists, for a reader whose type takes no bytes
/// where the writer's did. `None` if it has none.
pub(in crate::codec) fn as_lists(mut input: &[u8]) -> Option<Vec<u8>> {
    let (mut output, mut has_any) = (Vec::new(), false);
    while let Some(marker) = input.first().copied().map(Marker::from_u8) {
        let (len_bytes, fixed) = layout(marker);
        let head = input.split_off(..1 + len_bytes)?;
        let len = head[1..].iter().fold(0, |len, byte| len << 8 | u32::from(*byte));
        let body = input.split_off(..fixed.checked_add(len as usize)?)?;
        if matches!(marker, Marker::Bin8 | Marker::Bin16 | Marker::Bin32) && body.len() >= SHORTEST
        {
            has_any = true;
            write_array_len(&mut output, len).ok()?;
            body.iter()
                .try_for_each(|byte| write_uint(&mut output, (*byte).into()).ok().map(drop))?;
        } else {
            output.extend(head.iter().chain(body));
        }
    }
    has_any.then_some(output)
}

/// After the marker: how many bytes give a length in bytes, and how many follow besides. The
/// members of a list or a map come with markers of their own.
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
