use std::fmt;

use crate::runtime;

/// A random number that names a stamp, a lease, a fence or the sender of a notice.
///
/// Its text is 16 hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Token(pub(crate) u64);

impl Token {
    /// A new token.
    pub fn random() -> Self {
        Self(runtime::random())
    }

    /// Reads a token's text.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let digit = |byte: &u8| char::from(*byte).to_digit(16).map(u64::from);
        let text: &[u8; 16] = text.try_into().ok()?;
        text.iter().try_fold(0, |token, byte| Some(token << 4 | digit(byte)?)).map(Self)
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}
