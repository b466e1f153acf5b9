//! What a server says of itself, for `dogpile check`. It may deny any of it.

use dogpile_core::__private::operator::Description;
use fred::types::Value;

use crate::command::{Command, text};
use crate::config::Servers;
use crate::deployment::{Deployment, Layout};
use crate::router::Router;

/// By the first primary that answers.
async fn ask(router: &Router, name: &'static str, arguments: &[&str]) -> Option<Value> {
    let command = Command::Plain(name, arguments.iter().map(text).collect());
    for (slot, _) in router.deployment().topology.primaries() {
        if let Ok(reply) = router.send(slot, &command).await {
            return Some(reply);
        }
    }
    None
}

fn layout(deployment: &Deployment) -> String {
    match (deployment.layout(), &deployment.config.servers) {
        (Layout::Cluster, _) => format!(", a cluster of {}", deployment.topology.primaries().len()),
        (_, Servers::Sentinel { .. }) => ", through Sentinel".into(),
        (Layout::Proxy(_), _) => ", behind a proxy".into(),
        (Layout::Single, _) => ", one server".into(),
        (Layout::Unknown, _) => String::new(),
    }
}

async fn needs_full_coverage(router: &Router) -> Option<bool> {
    let setting = ask(router, "CONFIG", &["GET", "cluster-require-full-coverage"]).await?;
    Some(setting.into_array().last()?.as_str()? == "yes")
}

pub(crate) async fn describe(router: &Router) -> Description {
    let deployment = router.deployment();
    let info = ask(router, "INFO", &[]).await.and_then(Value::into_string).unwrap_or_default();
    let field = |name| info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    let product = match (field("valkey_version"), field("redis_version")) {
        (Some(version), _) => format!("Valkey {version}"),
        (None, Some(version)) => format!("Redis {version}"),
        (None, None) => "Redis of an unknown version".into(),
    };
    let version =
        field("redis_version").map(|it| it.split('.').map_while(|it| it.parse::<u32>().ok()));
    let is_sharded = deployment.is_cluster() && deployment.topology.primaries().len() > 1;
    let advice = [
        (version.is_some_and(|it| it.lt([6, 2])), "Upgrade: dogpile is tested from Redis 6.2 on."),
        (field("maxmemory") == Some("0"), "Set `maxmemory`: nothing but TTLs bounds the cache."),
        (
            field("maxmemory_policy") == Some("noeviction"),
            "Set `maxmemory-policy volatile-lru`, unless this Redis has other keys with a TTL that \
             must stay. With `noeviction`, a full one shares no new values.",
        ),
        (
            is_sharded && needs_full_coverage(router).await == Some(true),
            "Set `cluster-require-full-coverage no`, or one lost shard stops them all.",
        ),
    ];
    Description {
        server: product + &layout(deployment),
        has_notices: true,
        advice: advice.into_iter().filter(|(is_due, _)| *is_due).map(|(_, it)| it.into()).collect(),
        scripts: None,
    }
}
