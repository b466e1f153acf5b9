//! A copy's key, and two ways to look it up without building one.

use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::sync::LazyLock;

use foldhash::fast::FixedState;
use papaya::Equivalent;

/// The arguments as words, and a child region's path after them.
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum LocalKey {
    One(u64),
    Many(Box<[u64]>),
}

impl LocalKey {
    #[inline]
    pub(crate) fn words(&self) -> &[u64] {
        match self {
            Self::One(word) => std::slice::from_ref(word),
            Self::Many(words) => words,
        }
    }

    pub(super) fn hash_value(&self) -> u64 {
        hash_words(self.words())
    }

    /// A hash that is the same in every run, so that eviction is too.
    pub(super) fn fingerprint(&self) -> u64 {
        FixedState::default().hash_one(self.words())
    }
}

impl From<&[u64]> for LocalKey {
    fn from(words: &[u64]) -> Self {
        match words {
            [word] => Self::One(*word),
            _ => Self::Many(words.into()),
        }
    }
}

/// One folded multiplication per word, by secret numbers. A `Hasher` would also buffer the words.
#[cfg_attr(not(debug_assertions), inline(always))]
fn hash_words(words: &[u64]) -> u64 {
    static SECRETS: LazyLock<[u64; 2]> =
        LazyLock::new(|| [0_u8, 1].map(|n| RandomState::new().hash_one(n) | 1 << 63 | 1));
    let [start, factor] = *SECRETS;
    let step = |hash: u64, word: &u64| {
        let product = u128::from(hash ^ word) * u128::from(factor);
        product as u64 ^ (product >> 64) as u64
    };
    match words {
        [word] => step(start, word),
        _ => words.iter().fold(start, step),
    }
}

impl Hash for LocalKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(hash_words(self.words()));
    }
}

/// Words and their hash.
pub(super) struct ByWords<'a>(&'a [u64], u64);

impl<'a> ByWords<'a> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn new(words: &'a [u64]) -> Self {
        Self(words, hash_words(words))
    }
}

impl Hash for ByWords<'_> {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.1);
    }
}

impl Equivalent<LocalKey> for ByWords<'_> {
    #[inline]
    fn equivalent(&self, key: &LocalKey) -> bool {
        // A loop, because keys are a few words long and `==` would call `memcmp`.
        match key {
            LocalKey::One(word) => matches!(self.0, [own] if own == word),
            LocalKey::Many(words) => {
                self.0.len() == words.len() && self.0.iter().zip(words).all(|(a, b)| a == b)
            }
        }
    }
}

/// Lets the eviction queues name a copy without holding its key.
#[derive(Hash)]
pub(super) struct ByHash(pub(super) u64);

impl Equivalent<LocalKey> for ByHash {
    fn equivalent(&self, key: &LocalKey) -> bool {
        hash_words(key.words()) == self.0
    }
}

#[derive(Default)]
pub(super) struct AlreadyHashed(u64);

impl Hasher for AlreadyHashed {
    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |hash, byte| hash.rotate_left(8) ^ u64::from(*byte));
    }

    #[inline]
    fn write_u64(&mut self, hash: u64) {
        self.0 = hash;
    }
}
