use rmp::Marker;
use rmp::encode::{write_array_len, write_uint};

use super::SHORTEST;
use crate::codec::markers::Item;

/// The same MessagePack with its byte vectors as lists, for a reader whose type takes no bytes
/// where the writer's did. `None` if it has none.
pub(in crate::codec) fn as_lists(mut input: &[u8]) -> Option<Vec<u8>> {
    let (mut output, mut has_any) = (Vec::new(), false);
    while !input.is_empty() {
        let Item { marker, head, body } = Item::take(&mut input)?;
        if matches!(marker, Marker::Bin8 | Marker::Bin16 | Marker::Bin32) && body.len() >= SHORTEST
        {
            has_any = true;
            write_array_len(&mut output, body.len().try_into().ok()?).ok()?;
            body.iter()
                .try_for_each(|byte| write_uint(&mut output, (*byte).into()).ok().map(drop))?;
        } else {
            output.extend(head.iter().chain(body));
        }
    }
    has_any.then_some(output)
}
