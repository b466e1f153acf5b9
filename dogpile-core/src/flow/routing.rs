//! How far one call has got with the backends.

use crate::backend::{Key, Source};
use crate::changes::Observed;
use crate::engine::Engine;
use crate::error::Error;
use crate::failover::{Breaker, Reuse, Route, unavailable};

pub(super) struct Routing {
    pub(super) route: Route,
    /// `Primary` once a trusted copy or a replica could tell the call nothing new.
    pub(super) source: Source,
    may_fall_back: bool,
    /// Its stamps must be read, even if their shard is down.
    is_exact: bool,
    /// When the primary was last asked, or found to be out of use.
    last_try: Option<Observed>,
}

impl Routing {
    pub(super) const START: Self = Self {
        route: Route::Primary,
        source: Source::Any,
        may_fall_back: true,
        is_exact: false,
        last_try: None,
    };

    /// For an operation that means nothing anywhere else.
    pub(super) fn primary_only() -> Self {
        Self { source: Source::Primary, may_fall_back: false, is_exact: true, ..Self::START }
    }

    /// For a load's look at its own entry, which goes by the stamps that its commit would.
    pub(super) fn for_a_carrier() -> Self {
        Self { is_exact: false, ..Self::primary_only() }
    }

    pub(super) fn reuse(&self) -> Reuse {
        match self.source {
            _ if self.is_exact => Reuse::Never,
            Source::Any => Reuse::IfRecent,
            Source::Primary => Reuse::InAnOutage,
        }
    }

    pub(super) fn is_on_primary(&self) -> bool {
        self.route == Route::Primary
    }

    /// After a failure.
    pub(super) fn move_on(&mut self) {
        let has_next = self.may_fall_back && self.is_on_primary();
        self.route = if has_next { Route::Fallback } else { Route::Nowhere };
    }

    /// Notes the beginning of an operation, and only then looks at the route: a write that changes
    /// the route must also outdate what the old one answers.
    pub(super) fn begin(&mut self, engine: &Engine, key: &Key) -> Observed {
        let (now, is_usable) = (engine.changes().begin(), engine.failover.primary.serves(key));
        // A call that stays on the fallback after a recovery must not renew anyone's trust.
        let earlier = self.last_try.filter(|_| is_usable && !self.is_on_primary());
        if self.is_on_primary() && !is_usable {
            self.move_on();
        }
        Observed { began: now.began, ..*self.last_try.insert(earlier.unwrap_or(now)) }
    }

    /// Begins an operation on the first usable backend.
    pub(super) async fn pick<'a>(
        &mut self,
        engine: &'a Engine,
        key: &Key,
    ) -> Result<(Observed, &'a Breaker), Error> {
        let observed = self.begin(engine, key);
        if self.route == Route::Fallback && !Box::pin(engine.failover.prepare_fallback()).await {
            self.move_on();
        }
        Ok((observed, engine.failover.breaker(self.route).ok_or_else(unavailable)?))
    }
}
