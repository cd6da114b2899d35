//! Typed keys on every call. Each story is spawned, which shows that its futures are `Send`.

use std::{collections::HashMap, future::ready};

use cascache::{
    BatchLoader, BoxError, Cache, Error, ErrorKind, Key, KeyText, Loader, LoadingCache, Origin,
    TupleKey, ValueOrTicket, WriteOutcome::Stored,
};

use crate::{
    fixtures::{Db, Down, SECOND, fill, gives, unused},
    world::worlds,
};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct UserId(i64);

impl Key for UserId {
    fn key_text(&self) -> KeyText<'_> {
        self.0.key_text()
    }
}

/// Runs `story` in a task of its own on each topology, with two replicas.
async fn everywhere<K: Key, Story: Future<Output = Result<(), Error>> + Send + 'static>(
    story: impl Fn(Cache<String, K>, Cache<String, K>) -> Story,
) {
    for world in worlds(|it| it) {
        let (here, there) = world.pair();
        tokio::spawn(story(here.keyed(), there.keyed())).await.unwrap().unwrap();
    }
}

async fn user(id: i64) -> Result<String, Down> {
    Ok(format!("user {id}"))
}

/// Only ids above zero have a row.
async fn users(ids: Vec<i64>) -> Result<HashMap<i64, String>, Down> {
    Ok(rows(ids.into_iter().filter(|id| *id > 0)))
}

fn rows(ids: impl IntoIterator<Item = i64>) -> HashMap<i64, String> {
    ids.into_iter().map(|id| (id, format!("user {id}"))).collect()
}

#[tokio::test]
async fn the_key_type_follows_from_the_variable_and_literals_follow_the_key() -> Result<(), Error> {
    let cache: Cache<String, i64> = Cache::builder("user").in_memory(10_000)?.keyed();
    assert_eq!(cache.get_or_load(&42, || user(42)).await?, "user 42");
    let found: HashMap<i64, String> =
        cache.get_many_or_load(&[1, 2], |ids: Vec<i64>| users(ids)).await?;
    assert_eq!(found, rows([1, 2]));
    assert_eq!(cache.try_get_or_load(&7, || user(7)).await?, Ok("user 7".into()));
    assert_eq!(cache.storage_key(&-7)?, "cas:4:user:-7");
    Ok(())
}

async fn one_key<K: Key>(cache: Cache<String, K>, other: Cache<String, K>, key: K) -> Outcome {
    let (v1, maybe) = (|| "v1".to_owned(), || ready(Ok::<_, Down>(None)));
    assert_eq!(cache.get_or_load_optional(&key, maybe).await?, None);
    assert_eq!(cache.try_get_or_load_optional(&key, maybe).await?, Ok(None));
    assert_eq!(cache.entry(&key).fetch_optional(maybe).await?.origin, Origin::Loaded);
    assert_eq!(cache.entry(&key).tags(["t"]).get_or_load(gives("v1")).await?, "v1");
    assert_eq!(cache.get_or_load(&key, unused).await?, "v1");
    assert_eq!(cache.try_get_or_load(&key, unused).await?, Ok(v1()));
    assert_eq!(cache.entry(&key).fetch(unused).await?.origin, Origin::Fresh);
    assert!(matches!(cache.get_or_ticket(&key).await?, ValueOrTicket::Value(it) if it == "v1"));
    other.invalidate_tag("t").await?;
    assert_eq!(cache.get(&key).await?, None);

    let version = cache.snapshot_version(&key).await?;
    assert_eq!(cache.set_if_version(&key, v1(), version).await?, Stored);
    other.invalidate(&key).await?;
    assert_eq!(cache.get(&key).await?, None);

    let version = cache.entry(&key).snapshot_version().await?;
    assert_eq!(cache.entry(&key).set_if_version(v1(), version).await?, Stored);
    assert_eq!(cache.entry(&key).ttl(SECOND).put(v1()).await?, Stored);
    assert_eq!(cache.put(&key, "v2".into()).await?, Stored);
    assert_eq!(cache.get(&key).await?.unwrap(), "v2");
    other.clear().await?;
    assert_eq!(cache.get(&key).await?, None);
    cache.close().await
}

type Outcome = Result<(), Error>;

#[tokio::test(start_paused = true)]
async fn every_call_for_one_key_takes_each_type_of_key() {
    everywhere(|here, there| one_key(here, there, -7_i64)).await;
    everywhere(|here, there| one_key(here, there, "a".to_owned())).await;
    everywhere(|here, there| one_key(here, there, (7_u32, "a:b".to_owned()))).await;
    everywhere(|here, there| one_key(here, there, ())).await;
    everywhere(|here, there| one_key(here, there, UserId(7))).await;
    #[cfg(feature = "uuid")]
    everywhere(|here, there| one_key(here, there, uuid::Uuid::from_u128(7))).await;
}

#[tokio::test(start_paused = true)]
async fn batches_take_and_give_typed_keys() {
    everywhere(async |cache: Cache<String, i64>, other| {
        cache.get_or_load(&2, || user(2)).await?;
        let load = |missing: Vec<i64>| {
            assert_eq!(missing, [3, -1, 1]);
            users(missing)
        };
        assert_eq!(cache.get_many_or_load(&[3, 2, -1, 3, 1], load).await?, rows([1, 2, 3]));
        assert_eq!(cache.try_get_many_or_load(&[1, 4], users).await?, Ok(rows([1, 4])));
        assert_eq!(cache.entries(&[&5]).tags(["t"]).get_or_load(users).await?, rows([5]));

        other.invalidate_many(&[1]).await?;
        other.invalidate_after(&[&2], ready(Ok::<_, Down>(()))).await?;
        other.try_invalidate_after(&[3], ready(())).await?.invalidated?;
        let lookup = cache.get_many(&[&3, &4, &2, &1]).await?;
        assert_eq!((lookup.found, lookup.missing), (rows([4]), vec![3, 2, 1]));

        let mut versions = cache.snapshot_versions(&[1]).await?;
        versions.extend(cache.entries(&[2]).snapshot_versions().await?);
        other.invalidate(&2).await?;
        let writes = versions.into_iter().map(|(id, version)| (id, format!("user {id}"), version));
        assert_eq!(cache.set_if_versions(writes, None).await?.keys[&1], Stored);
        assert_eq!(cache.get_many(&[1, 2]).await?.found, rows([1]));
        Ok(())
    })
    .await;
}

struct Table;

impl Loader<String, i64> for Table {
    async fn load(&self, id: &i64) -> Result<Option<String>, BoxError> {
        Ok(users(vec![*id]).await?.remove(id))
    }
}

async fn read_through(cache: LoadingCache<String, i64>) -> Outcome {
    assert_eq!(cache.get(&1).await?.unwrap(), "user 1");
    assert_eq!(cache.entry(&-1).get().await?, None);
    assert_eq!(cache.get_many(&[1, 2, -1, 3]).await?, rows([1, 2, 3]));
    assert_eq!(cache.entries(&[&4, &5]).tags(["t"]).get().await?, rows([4, 5]));
    assert_eq!(cache.entry(&2).fetch().await?.origin, Origin::Fresh);

    assert_eq!(cache.put(&6, "six".into()).await?, Stored);
    assert_eq!(cache.entry(&7).put("seven".into()).await?, Stored);
    cache.invalidate(&1).await?;
    cache.invalidate_many(&[2]).await?;
    cache.invalidate_after(&[3], ready(Ok::<_, Down>(()))).await?;
    cache.try_invalidate_after(&[7], ready(())).await?.invalidated?;
    cache.invalidate_tag("t").await?;
    assert_eq!(cache.cache().get_many(&[1, 2, 3, 4, 6, 7]).await?.missing, [1, 2, 3, 4, 7]);
    cache.clear().await?;
    assert_eq!(cache.get(&6).await?.unwrap(), "user 6");
    cache.close().await
}

#[tokio::test(start_paused = true)]
async fn a_loading_cache_gives_typed_keys_to_each_form_of_loader() {
    let one = async |id: i64| users(vec![id]).await.map(|mut found| found.remove(&id));
    everywhere(|cache, _| read_through(cache.with_loader(one))).await;
    everywhere(|cache, _| read_through(cache.with_loader(BatchLoader::keyed(users)))).await;
    everywhere(|cache, _| read_through(cache.with_loader(Table))).await;
    everywhere(|lower: Cache<String, i64>, _| {
        let upper = Cache::builder("upper").in_memory(64).unwrap().keyed();
        read_through(upper.with_loader(lower.with_loader(Table)))
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_keyed_view_shares_the_entries_and_the_loader_of_its_cache() {
    for world in worlds(|it| it) {
        let ((here, there), db) = (world.pair(), Db::with(&["1:a", "2:b"]));
        fill(here, "7", "v1").await;
        assert_eq!(here.keyed::<UserId>().get(&UserId(7)).await.unwrap().unwrap(), "v1");
        there.keyed::<u8>().invalidate(&7).await.unwrap();
        assert_eq!(here.get("7").await.unwrap(), None);

        let pairs: LoadingCache<String, (u8, String)> = db.behind(here).keyed();
        let keys = [(1, "a".to_owned()), (2, "c".to_owned())];
        let found = pairs.get_many(&keys).await.unwrap();
        assert_eq!(found, HashMap::from([(keys[0].clone(), "v1".into())]));
        assert_eq!(db.queries(), ["1:a", "2:c"]);
        assert_eq!(pairs.stats(), here.stats());
    }
}

#[tokio::test]
async fn a_key_whose_text_is_empty_or_too_long_is_refused() {
    let cache: Cache<String> = Cache::builder("user").in_memory(8).unwrap();
    let empty = cache.keyed::<String>().get_or_load(&String::new(), unused).await;
    assert_eq!(empty.unwrap_err().kind(), ErrorKind::InvalidInput);
    // Each colon is escaped, and so counts twice.
    let long = cache.keyed::<(u8, String)>().get_many(&[(1, ":".repeat(16_384))]).await;
    assert_eq!(long.unwrap_err().kind(), ErrorKind::InvalidInput);
}

#[tokio::test]
async fn borrowed_parts_name_the_entry_of_their_tuple() {
    everywhere(|owned: Cache<String, (String, i64)>, there| async move {
        let (borrowed, team) = (owned.keyed::<TupleKey<(String, i64)>>(), String::from("a:b"));
        owned.get_or_load(&(team.clone(), 7), || user(7)).await?;
        assert_eq!(borrowed.get_or_load(&(&*team, &7).into(), unused).await?, "user 7");
        let found = borrowed.get_many(&[TupleKey::from(("a:b", &7)), ("a", &7).into()]).await?;
        assert_eq!(found.found[&("a:b", &7).into()], "user 7");
        there.keyed::<TupleKey<(String, i64)>>().invalidate(&(&team, &7).into()).await?;
        assert_eq!(owned.get(&(team, 7)).await?, None);
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_batch_of_byte_strings_lists_slices_vectors_or_arrays() -> Result<(), Error> {
    let cache: Cache<usize, [u8]> = Cache::builder("length").in_memory(100)?.keyed();
    let load = |keys: Vec<Vec<u8>>| {
        ready(Ok::<_, Down>(keys.into_iter().map(|key| (key.clone(), key.len()))))
    };
    assert_eq!(cache.get_many_or_load(&[vec![0], vec![0, 0]], load).await?[&[0, 0][..]], 2);
    cache.invalidate_many(&[b"\0"]).await?;
    assert_eq!((cache.get(&[0]).await?, cache.get(&[0, 0]).await?), (None, Some(2)));
    cache.invalidate_many(&[&[0, 0][..]]).await?;
    assert_eq!(cache.get(&[0, 0]).await?, None);
    assert_eq!(cache.get(&[]).await.unwrap_err().kind(), ErrorKind::InvalidInput);
    Ok(())
}
