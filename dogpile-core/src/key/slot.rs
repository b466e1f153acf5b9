//! Hash slots, as Redis Cluster has them. Keys that must fail together are named to share one.

const SLOTS: u16 = 1 << 14;

/// For each bit of a slot: the digits that flip just that bit, if a name ends in them and not in
/// six zeros. The checksum is linear, and so is the text of the digits from 0 to 7.
const FLIPS: [u32; 14] = [
    0x240607, 0x061230, 0x041324, 0x042553, 0x200233, 0x201162, 0x221743, 0x041320, 0x001104,
    0x041657, 0x240717, 0x061010, 0x041764, 0x240571,
];

/// CRC-16/XMODEM of what is between the braces, or else of the whole key.
pub(super) fn of(key: &str) -> u16 {
    let name = key.split_once('{').and_then(|(_, rest)| Some(rest.split_once('}')?.0));
    let step = |crc: u16, byte: u8| {
        let mixed = crc >> 8 ^ u16::from(byte);
        let mixed = mixed ^ mixed >> 4;
        crc << 8 ^ mixed << 12 ^ mixed << 5 ^ mixed
    };
    name.filter(|name| !name.is_empty()).unwrap_or(key).bytes().fold(0, step) % SLOTS
}

/// The three bytes that, in hexadecimal and in place of the last six zeros of a name in slot
/// `from`, put it in slot `to`.
pub(super) fn ending(from: u16, to: u16) -> [u8; 3] {
    let flips = FLIPS.iter().enumerate().filter(|(bit, _)| (from ^ to) >> bit & 1 == 1);
    let [_, ending @ ..] = flips.fold(0, |all, (_, digits)| all ^ digits).to_be_bytes();
    ending
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_those_of_redis_cluster() {
        assert_eq!(["123456789", "a:{123456789}:b}", "foo"].map(of), [0x31c3, 0x31c3, 12182]);
        assert_ne!(of("a{}"), of("b{}"));
    }

    #[test]
    fn an_ending_leads_to_any_slot() {
        for to in 0..SLOTS {
            let [a, b, c] = ending(of("p:{name000000}"), to);
            assert_eq!(of(&format!("p:{{name{a:02x}{b:02x}{c:02x}}}")), to);
        }
    }
}
