use std::fmt;

use crate::runtime;

/// A random number that names a stamp, a lease, a fence or the sender of a notice.
///
/// Its text is 16 hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Token(pub(crate) u64);

/// The last four digits of a stamp count its group's expiries.
const EXPIRIES: u64 = 0xffff;

/// A stamp with all its expiries still to come.
pub fn new_stamp() -> Token {
    Token(Token::random().0 & !EXPIRIES)
}

impl Token {
    /// A new token.
    pub fn random() -> Self {
        Self(runtime::random())
    }

    /// Reads a token's text.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text: &[u8; 16] = text.try_into().ok()?;
        // Without branches, which random digits would defeat. A letter has bit 6 set.
        let is_hex = text.iter().fold(true, |all, byte| all & byte.is_ascii_hexdigit());
        let digits = text.map(|byte| (byte & 15) + 9 * (byte >> 6));
        is_hex.then(|| Self(digits.iter().fold(0, |token, digit| token << 4 | u64::from(*digit))))
    }

    /// What an expiry makes of a stamp. `None` once its digits have run out.
    pub(crate) fn expired(self) -> Option<Self> {
        (self.0 & EXPIRIES != EXPIRIES).then(|| Self(self.0 + 1))
    }

    /// Whether nothing but expiries, if anything, has made this stamp of the `earlier` one.
    pub(crate) fn descends_from(self, earlier: Self) -> bool {
        (earlier.0..=earlier.0 | EXPIRIES).contains(&self.0)
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_hexadecimal_digits_are_read() {
        for byte in 0..=u8::MAX {
            let digit = char::from(byte).to_digit(16).map(u64::from);
            assert_eq!(Token::parse(&[byte; 16]), digit.map(|it| Token(it * (u64::MAX / 15))));
        }
        assert_eq!(Token::parse(b"0123456789abcdef"), Some(Token(0x0123_4567_89ab_cdef)));
    }
}
