use crate::{Redis, wait_until};

/// A primary, its replica and three sentinels, which have a password of their own.
pub struct Sentinels {
    /// The primary at the start.
    pub primary: Redis,
    /// The replica at the start.
    pub replica: Redis,
    /// Any two can fail the primary over.
    pub sentinels: Vec<Redis>,
}

impl Sentinels {
    /// Starts them, and waits until all know of each other.
    pub fn start() -> Self {
        let primary = Redis::with("requirepass data-secret\nmasterauth data-secret");
        let replica = primary.replica("requirepass data-secret");
        let settings = format!(
            "requirepass sentinel-secret
             sentinel monitor cache 127.0.0.1 {} 2
             sentinel auth-pass cache data-secret
             sentinel down-after-milliseconds cache 1000
             sentinel failover-timeout cache 3000",
            primary.port()
        );
        let sentinels: Vec<_> = (0..3).map(|_| Redis::with(&settings)).collect();
        for sentinel in &sentinels {
            wait_until("the sentinels meet", || {
                let state = sentinel.run("SENTINEL MASTER cache").text();
                state.contains("num-other-sentinels 2")
                    && sentinel
                        .run("SENTINEL REPLICAS cache")
                        .text()
                        .contains("master-link-status ok")
            });
        }
        Self { primary, replica, sentinels }
    }

    /// A URL with every sentinel and both passwords.
    pub fn url(&self) -> String {
        let [first, second, third] = [0, 1, 2].map(|at| self.sentinels[at].address());
        format!(
            "redis-sentinel://:data-secret@{first}?sentinelServiceName=cache&sentinelPassword=sentinel-secret&node={second}&node={third}"
        )
    }

    /// Blocks until the replica has become the primary.
    pub fn await_promotion(&self) {
        wait_until("the replica is promoted", || self.replica.info("role") == "master");
    }
}

/// A Redis Cluster.
pub struct Cluster {
    /// The primaries, then the replica.
    pub nodes: Vec<Redis>,
}

impl Cluster {
    /// Three primaries, and a replica of the first. It waits until all agree.
    pub fn start() -> Self {
        let Self { nodes } = Self::form(3, 1, "");
        nodes[3].run(&format!("CLUSTER REPLICATE {}", id(&nodes[0])));
        let knows_it = |node: &Redis| node.run("CLUSTER NODES").text().contains("slave");
        wait_until("the replica is known", || nodes.iter().all(knows_it));
        wait_until("the replica is in sync", || nodes[3].info("master_link_status") == "up");
        Self { nodes }
    }

    /// So many primaries and no replica, with these lines added to their configuration.
    pub fn with(shards: usize, settings: &str) -> Self {
        Self::form(shards, 0, settings)
    }

    /// With only what Redis 6.2 has.
    fn form(shards: usize, spares: usize, settings: &str) -> Self {
        let settings = format!(
            "cluster-enabled yes\ncluster-node-timeout 1500\ncluster-replica-validity-factor 0\n{settings}"
        );
        let nodes: Vec<_> = (0..shards + spares).map(|_| Redis::with(&settings)).collect();
        for (at, node) in nodes[..shards].iter().enumerate() {
            let first_slot = |shard: usize| (shard * 16384 + shards / 2) / shards;
            let slots = (first_slot(at)..first_slot(at + 1)).map(|slot| format!(" {slot}"));
            node.run(&format!("CLUSTER ADDSLOTS{}", String::from_iter(slots)));
            node.run(&format!("CLUSTER SET-CONFIG-EPOCH {}", at + 1));
        }
        for (at, node) in nodes.iter().enumerate() {
            for other in &nodes[..at] {
                node.run(&format!("CLUSTER MEET 127.0.0.1 {}", other.port()));
            }
        }
        let is_ready = |node: &Redis| {
            let info = node.run("CLUSTER INFO").text();
            info.contains("cluster_state:ok")
                && info.contains("cluster_slots_ok:16384")
                && node.run("CLUSTER NODES").text().matches("master").count() == nodes.len()
        };
        wait_until("the cluster forms", || nodes.iter().all(is_ready));
        Self { nodes }
    }

    /// A URL with the first two primaries.
    pub fn url(&self) -> String {
        let [first, second] = [0, 1].map(|at| self.nodes[at % self.nodes.len()].address());
        format!("redis-cluster://{first}?node={second}")
    }

    /// Moves the slot of `key` to another primary, one key at a time, with `meanwhile` in between.
    pub fn migrate(&self, key: &str, mut meanwhile: impl FnMut()) {
        let slot = self.nodes[0].run_bytes(&[b"CLUSTER", b"KEYSLOT", key.as_bytes()]).number();
        let owns = |node: &Redis| {
            let nodes = node.run("CLUSTER NODES").text();
            let own = nodes.lines().find(|line| line.contains("myself")).unwrap();
            own.split(' ').skip(8).any(|range| {
                let (first, last) = range.split_once('-').unwrap_or((range, range));
                (first.parse().unwrap()..=last.parse().unwrap()).contains(&slot)
            })
        };
        let at = self.nodes[..3].iter().position(owns).unwrap();
        let (from, to) = (&self.nodes[at], &self.nodes[(at + 1) % 3]);
        to.run(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(from)));
        from.run(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(to)));
        while let Some(key) = from.run(&format!("CLUSTER GETKEYSINSLOT {slot} 1")).texts().pop() {
            let port = to.port().to_string();
            from.run_bytes(&[
                b"MIGRATE",
                b"127.0.0.1",
                port.as_bytes(),
                key.as_bytes(),
                b"0",
                b"5000",
            ]);
            meanwhile();
        }
        for node in [to, from, &self.nodes[(at + 2) % 3]] {
            node.run(&format!("CLUSTER SETSLOT {slot} NODE {}", id(to)));
        }
    }
}

fn id(node: &Redis) -> String {
    node.run("CLUSTER MYID").text()
}
