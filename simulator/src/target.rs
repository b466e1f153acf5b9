//! The keys that the workload uses, and the groups that they are in.

use std::fmt;
use std::mem::discriminant;

/// One key. Those with the same number are in the same child region, and bear the same tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Target {
    /// A cached function.
    Item(u8),
    /// One that calls `Item`.
    Page(u8),
    /// One that calls the `Page` of the other child region.
    Site(u8),
    /// One with `background`.
    Feed(u8),
    /// One with `local`, `idle` and `max_entries`.
    Local(u8),
    /// The same, and not async. `Page` calls it too.
    Plain(u8),
    /// A key of direct calls and batches, in the root region.
    Direct(u8),
    Counter,
}

pub(crate) const DIRECT_KEYS: [&str; 4] = ["k0", "k1", "k2", "k3"];
pub(crate) const COUNTER_KEY: &str = "counter";
pub(crate) const CHILDREN: [&str; 2] = ["a.x", "b"];

impl Target {
    pub(crate) const ALL: [Self; 17] = [
        Self::Item(0),
        Self::Item(1),
        Self::Page(0),
        Self::Page(1),
        Self::Feed(0),
        Self::Feed(1),
        Self::Local(0),
        Self::Local(1),
        Self::Plain(0),
        Self::Plain(1),
        Self::Site(0),
        Self::Site(1),
        Self::Direct(0),
        Self::Direct(1),
        Self::Direct(2),
        Self::Direct(3),
        Self::Counter,
    ];

    pub(crate) fn index(self) -> usize {
        usize::from(match self {
            Self::Item(n) => n,
            Self::Page(n) => 2 + n,
            Self::Feed(n) => 4 + n,
            Self::Local(n) => 6 + n,
            Self::Plain(n) => 8 + n,
            Self::Site(n) => 10 + n,
            Self::Direct(n) => 12 + n,
            Self::Counter => 16,
        })
    }

    /// The number of a function's key.
    pub(crate) fn child(self) -> Option<u8> {
        match self {
            Self::Item(n)
            | Self::Page(n)
            | Self::Site(n)
            | Self::Feed(n)
            | Self::Local(n)
            | Self::Plain(n) => Some(n),
            Self::Direct(_) | Self::Counter => None,
        }
    }

    pub(crate) fn is_local(self) -> bool {
        matches!(self, Self::Local(_) | Self::Plain(_))
    }

    /// What its value is made from.
    pub(crate) fn inner(self) -> Option<Self> {
        match self {
            Self::Page(n) => Some(Self::Item(n)),
            Self::Site(n) => Some(Self::Page(1 - n)),
            _ => None,
        }
    }

    /// All that its value may be made from, at any depth.
    pub(crate) fn dependencies(self) -> Targets {
        match self {
            Self::Page(n) => [Self::Item(n), Self::Plain(n)].into_iter().collect(),
            _ => self
                .inner()
                .into_iter()
                .flat_map(|it| it.dependencies().iter().chain([it]))
                .collect(),
        }
    }

    /// Whether the two count towards one `max_loads`.
    pub(crate) fn shares_permits_with(self, other: Self) -> bool {
        discriminant(&self) == discriminant(&other)
    }
}

/// A set of targets.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Targets(u32);

impl Targets {
    pub(crate) const ALL: Self = Self((1 << Target::ALL.len()) - 1);

    pub(crate) fn having(test: impl Fn(Target) -> bool) -> Self {
        Target::ALL.into_iter().filter(|target| test(*target)).collect()
    }

    pub(crate) fn has(self, target: Target) -> bool {
        self.meets(target.into())
    }

    pub(crate) fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = Target> {
        Target::ALL.into_iter().filter(move |target| self.has(*target))
    }

    /// These, and what their loads call.
    pub(crate) fn with_inner(self) -> Self {
        self.iter().flat_map(|it| std::iter::successors(Some(it), |it| it.inner())).collect()
    }
}

impl From<Target> for Targets {
    fn from(target: Target) -> Self {
        Self(1 << target.index())
    }
}

impl FromIterator<Target> for Targets {
    fn from_iter<I: IntoIterator<Item = Target>>(targets: I) -> Self {
        Self(targets.into_iter().fold(0, |all, target| all | Self::from(target).0))
    }
}

impl fmt::Debug for Targets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::ALL {
            return f.write_str("[all]");
        }
        f.debug_list().entries(self.iter()).finish()
    }
}
