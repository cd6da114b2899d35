//! TLS on every deployment, and the names that certificates must carry.

use cascache_core::{ErrorKind, Store};
use cascache_servers::{Certificate, Redis, RedisCluster, RedisSentinel, Reply, TlsRedis};

use crate::{
    access::exercise,
    deployments::builder,
    entries::{HOUR, key, keys, namespace, reserve},
    replicas::{cache, fill},
    waiting::eventually,
};

fn by_name(url: &str) -> String {
    url.replace("127.0.0.1", "localhost")
}

#[tokio::test]
async fn tls_works_with_a_trusted_certificate_and_with_no_other() {
    let (server, stranger) = (TlsRedis::start(), TlsRedis::start());
    let trusting = |roots: Vec<u8>| builder(&server.url()).tls_roots(roots).connect();
    reserve(&trusting(server.authority()).await.unwrap(), &key("42")).await;
    assert_eq!(server.redis.command(&["DBSIZE"]), Reply::Integer(1));

    let error = trusting(stranger.authority()).await.unwrap_err();
    assert!(error.to_string().contains("ertificate"), "{error}");
    assert!(builder(&server.url()).connect().await.is_err(), "the system does not trust it");
    assert_eq!(trusting(b"not PEM".into()).await.unwrap_err().kind(), ErrorKind::Config);
    let in_the_clear = builder(&server.redis.url()).tls_roots(server.authority()).connect_lazy();
    assert_eq!(in_the_clear.unwrap_err().kind(), ErrorKind::Config);
}

#[tokio::test]
async fn a_tls_config_can_bring_a_client_certificate() {
    use cascache_redis::fred::rustls::{
        ClientConfig, RootCertStore,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    };

    let server = TlsRedis::start();
    server.redis.command(&["CONFIG", "SET", "tls-auth-clients", "yes"]);
    assert!(builder(&server.url()).tls_roots(server.authority()).connect().await.is_err());

    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(&server.authority()).unwrap()).unwrap();
    let identity = server.identity();
    let chain = vec![CertificateDer::from_pem_slice(&identity).unwrap()];
    #[allow(deprecated, reason = "ring is the only provider in this build")]
    let config = (ClientConfig::builder().with_root_certificates(roots))
        .with_client_auth_cert(chain, PrivateKeyDer::from_pem_slice(&identity).unwrap());
    exercise(builder(&server.url()).tls_config(config.unwrap())).await;
}

#[tokio::test]
async fn tls_works_on_a_cluster() {
    let certificate = Certificate::issue("IP:127.0.0.1");
    let cluster = RedisCluster::start_tls(&certificate);
    let slot = cluster.slot("slot");
    let owner = RedisCluster::first_owner(slot);
    cluster.begin_migration(slot, owner, (owner + 1) % 3);
    exercise(builder(&cluster.url()).tls_roots(certificate.authority())).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn tls_works_under_sentinel_across_a_failover() {
    let certificate = Certificate::issue("IP:127.0.0.1");
    let group = RedisSentinel::start_tls(&certificate);
    let store = builder(&group.url()).tls_roots(certificate.authority());
    exercise(store.clone()).await;
    let users = cache(store.connect().await.unwrap());
    fill(&users, "42", "old").await;

    group.fail_over();
    eventually("the store has moved", async || matches!(users.get("42").await, Ok(None))).await;
    fill(&users, "42", "new").await;
    assert!(group.servers[1].command(&["GET", "cas:4:user:42"]).text().ends_with("new"));
}

#[tokio::test]
async fn servers_announced_by_ip_may_present_the_name_in_the_url() {
    let certificate = Certificate::issue("DNS:localhost");
    let (cluster, group) =
        (RedisCluster::start_tls(&certificate), RedisSentinel::start_tls(&certificate));
    for url in [cluster.url(), group.url()] {
        let open = |url: &str| builder(url).tls_roots(certificate.authority());
        exercise(open(&by_name(&url))).await;
        let error = open(&url).connect().await.unwrap_err();
        assert!(error.to_string().contains("ertificate"), "{error}");
    }
}

#[tokio::test]
async fn clear_reaches_an_empty_primary_by_the_host_name_that_it_announces() {
    let certificate = Certificate::issue("DNS:localhost");
    let mut cluster = RedisCluster::start_tls(&certificate);
    let empty = cluster.add_primary();
    for node in &cluster.nodes {
        node.command(&["CONFIG", "SET", "cluster-announce-hostname", "localhost"]);
        node.command(&["CONFIG", "SET", "cluster-preferred-endpoint-type", "hostname"]);
    }
    for node in &cluster.nodes {
        let names = || node.command(&["CLUSTER", "NODES"]).text().matches(",localhost").count();
        eventually("the names have spread", async || names() == 4).await;
    }
    let store = builder(&by_name(&cluster.url())).tls_roots(certificate.authority());
    let store = store.connect().await.unwrap();
    store.reserve(&keys("", 30), HOUR).await.unwrap();

    store.clear(&namespace()).await.unwrap();
    assert!(cluster.nodes[empty].take_command_counts().contains_key("scan"));
    assert!(cluster.nodes.iter().all(|node| node.command(&["DBSIZE"]) == Reply::Integer(0)));
}

#[tokio::test]
async fn a_server_name_replaces_the_host_of_every_node() {
    let certificate = Certificate::issue("DNS:cache.invalid");
    let (redis, cluster) = (Redis::start_tls(&certificate), RedisCluster::start_tls(&certificate));
    for url in [format!("rediss://localhost:{}", redis.public_port()), cluster.url()] {
        let named = |name| builder(&url).tls_roots(certificate.authority()).tls_server_name(name);
        exercise(named("cache.invalid")).await;
        let error = named("other.invalid").connect().await.unwrap_err();
        assert!(error.to_string().contains("ertificate"), "{error}");
        assert_eq!(
            named("cache.invalid:6380").connect_lazy().unwrap_err().kind(),
            ErrorKind::Config
        );
    }
    let in_the_clear = builder(&redis.url()).tls_server_name("cache.invalid").connect_lazy();
    assert_eq!(in_the_clear.unwrap_err().kind(), ErrorKind::Config);
}
