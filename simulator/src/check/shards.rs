//! A shard in trouble costs only its own keys.

use super::facts::Facts;
use crate::functions::{key_of, root_stamp};
use crate::history::{At, RegionLog};
use crate::plan::Server;
use crate::target::{Target, Targets};

/// Whether nothing has given the region a reason to do without the primary for this key, whatever
/// has become of other shards. It is only judged for keys that bear the root stamp and no other.
pub(super) fn is_spared(facts: &Facts<'_>, region: &RegionLog, target: Target, until: At) -> bool {
    let (settings, history) = (facts.plan.settings, facts.history);
    let first_failure =
        |key| region.failures_on(settings.shard(Server::Primary, key), until).next();
    let has_root_stamp = || {
        let is_known = |lost| region.knows_root_stamp.is_some_and(|known| known < lost);
        first_failure(root_stamp()).is_none_or(is_known)
            && history.root_stamps.get(1).is_none_or(|(changed, _)| until < *changed)
            && !history.changes.iter().any(|it| it.targets == Targets::ALL && it.start < until)
    };
    settings.sharding.is_some()
        && matches!(target, Target::Direct(_))
        && !settings.direct_tagged
        && settings.max_replay_keys >= Target::ALL.len()
        && first_failure(key_of(target)).is_none()
        && has_root_stamp()
}
