//! Logins from a callback.

use std::{
    convert::Infallible,
    future::{Ready, pending, ready},
    sync::{
        Arc, Mutex,
        atomic::{AtomicU32, Ordering},
    },
};

use cascache_core::{ErrorKind, Store};
use cascache_redis::Credentials;
use cascache_servers::{Redis, RedisCluster, RedisSentinel};

use crate::{
    access::as_user,
    deployments::{IMPATIENT, builder},
    entries::{HOUR, key, keys, reserve},
    waiting::eventually,
};

/// Holds the password of the user `app`.
#[derive(Clone, Default)]
struct Vault(Arc<Mutex<&'static str>>);

impl Vault {
    /// Leaves `password` as the only one, and cuts the connections that logged in with another.
    fn rotate<'a>(&self, password: &'static str, servers: impl IntoIterator<Item = &'a Redis>) {
        *self.0.lock().unwrap() = password;
        for server in servers {
            let user = format!("ACL SETUSER app on resetpass >{password} ~* &* +@all");
            server.command(&user.split(' ').collect::<Vec<_>>());
            server.command(&["CLIENT", "KILL", "USER", "app"]);
        }
    }

    fn callback(&self) -> impl Fn() -> Ready<Result<Credentials, Infallible>> + use<> {
        let vault = self.clone();
        move || ready(Ok(Credentials::new("app", *vault.0.lock().unwrap())))
    }
}

fn logins(server: &Redis) -> usize {
    server.command(&["CLIENT", "LIST"]).text().matches("user=app").count()
}

#[tokio::test]
async fn a_rotated_password_is_fetched_for_the_next_connection() {
    let (redis, cluster, group) = (Redis::start(), RedisCluster::start(), RedisSentinel::start());
    let servers = || [&redis, &group.servers[0]].into_iter().chain(&cluster.nodes);
    let (vault, sentinel_vault) = (Vault::default(), Vault::default());
    vault.rotate("first", servers());
    sentinel_vault.rotate("third", &group.sentinels);
    let mut stores = Vec::new();
    for url in [redis.url(), cluster.url(), group.url()] {
        let store = builder(&url).credentials(vault.callback());
        stores.push(store.sentinel_credentials(sentinel_vault.callback()).connect().await.unwrap());
    }

    vault.rotate("second", servers());
    sentinel_vault.rotate("fourth", &group.sentinels);
    for store in &stores {
        eventually("the store has logged in again", async || store.check().await.is_ok()).await;
        store.reserve(&keys("", 30), HOUR).await.unwrap();
        store.invalidate(&keys("", 30)).await.unwrap();
    }
    assert!(servers().all(|server| logins(server) > 0));
    eventually("it follows the sentinel again", async || logins(&group.sentinels[0]) == 2).await;
}

#[tokio::test]
async fn a_password_alone_is_for_the_user_in_the_url_and_is_never_shown() {
    let redis = Redis::start();
    Vault::default().rotate("hunter2", [&redis]);
    let password = || async { Ok::<_, Infallible>(Credentials::password("hunter2")) };
    let right = builder(&as_user(&redis.url(), "app:outdated")).credentials(password);
    let store = right.clone().connect().await.unwrap();
    assert!(logins(&redis) > 0);

    let wrong = builder(&as_user(&redis.url(), "nobody")).credentials(password);
    let error = wrong.connect().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Config);
    let shown = format!("{right:?} {store:?} {error:?} {:?}", password().await);
    assert!(!shown.contains("hunter2"), "{shown}");
}

#[tokio::test]
async fn a_callback_that_fails_panics_or_hangs_is_asked_again() {
    let redis = Redis::start_with(&["--requirepass", "secret"]);
    let stage = Arc::new(AtomicU32::new(0));
    let seen = Arc::clone(&stage);
    let store = builder(&redis.url()).timeout(IMPATIENT).credentials(move || {
        let stage = seen.load(Ordering::SeqCst);
        async move {
            match stage {
                0 => Err("the vault is sealed"),
                1 => panic!("the vault is broken"),
                2 => pending().await,
                _ => Ok(Credentials::password("secret")),
            }
        }
    });
    let (store, key) = (store.connect_lazy().unwrap(), [key("42")]);
    for cause in ["the vault is sealed", "callback panicked", "callback did not return"] {
        let is_named = |error: cascache_core::Error| error.to_string().contains(cause);
        eventually(cause, async || store.read(&key).await.is_err_and(is_named)).await;
        stage.fetch_add(1, Ordering::SeqCst);
    }
    eventually("the store has logged in", async || store.read(&key).await.is_ok()).await;
    reserve(&store, &key[0]).await;
}
