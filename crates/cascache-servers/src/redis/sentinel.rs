//! A primary and a replica under Sentinel.

use super::{Certificate, Redis, Reply, wait::until};

const SERVICE: &str = "main";

/// How many milliseconds of silence mean that a server is down.
const PATIENCE: &str = "120000";

/// A primary, one replica, and sentinels that watch them as `main`.
#[derive(Debug)]
pub struct RedisSentinel {
    /// The two servers. The first starts as the primary.
    pub servers: [Redis; 2],
    /// The sentinels.
    pub sentinels: Vec<Redis>,
}

impl RedisSentinel {
    /// Starts the servers with one sentinel. A slow machine never makes it fail over.
    pub fn start() -> Self {
        Self::start_with_sentinels(1)
    }

    /// Starts the servers with `count` sentinels.
    pub fn start_with_sentinels(count: usize) -> Self {
        Self::launch(count, None)
    }

    /// Starts the servers with one sentinel. All speak TLS, to clients and to each other.
    pub fn start_tls(certificate: &Certificate) -> Self {
        Self::launch(1, Some(certificate))
    }

    fn launch(count: usize, tls: Option<&Certificate>) -> Self {
        let servers = [(); 2].map(|()| Redis::start_configured("", &[], tls));
        servers[1].replicate(&servers[0]);
        let config = format!(
            "sentinel monitor {SERVICE} 127.0.0.1 {} {}\n\
             sentinel down-after-milliseconds {SERVICE} {PATIENCE}\n\
             sentinel failover-timeout {SERVICE} 10000\n",
            servers[0].public_port(),
            count / 2 + 1
        );
        let sentinels: Vec<_> =
            (0..count).map(|_| Redis::start_configured(&config, &["--sentinel"], tls)).collect();
        for sentinel in &sentinels {
            let lists = |what, mark, count| {
                sentinel.command(&["SENTINEL", what, SERVICE]).text().matches(mark).count() == count
            };
            until("a sentinel knows the others", || {
                lists("REPLICAS", "master-link-status\nok", 1)
                    && lists("SENTINELS", "runid", count - 1)
            });
        }
        Self { servers, sentinels }
    }

    /// A `redis-sentinel://` URL that names every sentinel.
    pub fn url(&self) -> String {
        let (scheme, first) = (self.sentinels[0].public_scheme(), self.sentinels[0].public_port());
        let others = self.sentinels[1..]
            .iter()
            .map(|other| format!("&node=127.0.0.1:{}", other.public_port()));
        let others: String = others.collect();
        format!("{scheme}-sentinel://127.0.0.1:{first}?sentinelServiceName={SERVICE}{others}")
    }

    /// Which of the [`servers`](Self::servers) the first sentinel calls the primary.
    pub fn primary(&self) -> usize {
        let address = self.sentinels[0].command(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", SERVICE]);
        usize::from(address.text().ends_with(&format!("\n{}", self.servers[1].public_port())))
    }

    /// Fails over by hand, and returns once the first sentinel names the new primary. The old
    /// one goes on as a primary for several seconds more.
    pub fn fail_over(&self) {
        let old = self.primary();
        until("the sentinel has failed over", || {
            // It refuses while a failover is under way or no replica is fit, so just ask again.
            self.primary() != old || {
                let reply = self.sentinels[0].try_command(&["SENTINEL", "FAILOVER", SERVICE]);
                assert!(matches!(reply, Ok(Reply::Bytes(_) | Reply::Error(_))), "{reply:?}");
                false
            }
        });
    }

    /// Kills the primary, and waits until the sentinels have promoted the replica.
    pub fn kill_primary(&mut self) {
        let old = self.primary();
        self.servers[old].kill();
        self.set_patience("2000");
        until("the sentinels have promoted the replica", || self.primary() != old);
        self.set_patience(PATIENCE);
    }

    fn set_patience(&self, millis: &str) {
        for sentinel in &self.sentinels {
            sentinel.command(&["SENTINEL", "SET", SERVICE, "down-after-milliseconds", millis]);
        }
    }
}
