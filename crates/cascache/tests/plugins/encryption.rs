//! What someone who can write to the store gains, and changing keys.

use cascache::{
    Cache,
    codec::{CodecExt, Keyring, Utf8},
};

use crate::{Backend, read};

const OLD: &[u8; 32] = &[1; 32];
const NEW: &[u8; 32] = &[2; 32];

/// Every value here has five letters, and encryption adds 40 bytes.
const SEALED_LEN: usize = 45;

fn sealed(backend: &Backend, keys: Keyring) -> Cache<String> {
    backend.cache(Utf8.encrypted(keys))
}

fn frame(backend: &Backend, key: &str) -> Vec<u8> {
    backend.values.peek(&format!("cas:4:user:{key}")).unwrap().into()
}

/// Gives `key`'s entry the last `len` bytes of `donor`, and leaves its header valid.
fn graft(backend: &Backend, key: &str, donor: &[u8], len: usize) {
    let own = frame(backend, key);
    let grafted = [&own[..own.len() - len], &donor[donor.len() - len..]].concat();
    backend.values.insert(&format!("cas:4:user:{key}"), grafted);
}

async fn after_a_move(make: fn(&Backend) -> Cache<String>, len: usize) -> Option<String> {
    let backend = Backend::default();
    let roles = make(&backend);
    read(&roles, "1", "admin".into()).await;
    read(&roles, "2", "guest".into()).await;
    graft(&backend, "2", &frame(&backend, "1"), len);
    roles.get("2").await.unwrap()
}

#[tokio::test]
async fn a_ciphertext_moved_to_another_key_is_a_miss() {
    let unprotected = after_a_move(|backend| backend.cache(Utf8), 5).await;
    assert_eq!(unprotected.unwrap(), "admin", "without encryption the move goes unnoticed");
    assert_eq!(after_a_move(|backend| sealed(backend, Keyring::new(OLD)), SEALED_LEN).await, None);
}

#[tokio::test]
async fn an_invalidated_ciphertext_under_the_new_fence_is_a_miss() {
    let backend = Backend::default();
    let roles = sealed(&backend, Keyring::new(OLD));
    read(&roles, "1", "admin".into()).await;
    let revoked = frame(&backend, "1");
    assert!(!revoked.windows(5).any(|bytes| bytes == b"admin"));
    roles.put("1", "guest".into()).await.unwrap();

    graft(&backend, "1", &revoked, SEALED_LEN);
    assert_eq!(roles.get("1").await.unwrap(), None);
    assert_eq!(read(&roles, "1", "guest".into()).await, "guest");
}

#[tokio::test]
async fn ciphertexts_open_when_read_as_a_batch_and_one_by_one() {
    let roles = sealed(&Backend::default(), Keyring::new(OLD));
    let load = |keys: Vec<String>| async {
        std::io::Result::Ok(keys.into_iter().map(|key| (key.clone(), key)).collect::<Vec<_>>())
    };
    let loaded = roles.get_many_or_load(&["1", "2"], load).await.unwrap();
    assert_eq!(roles.get_many(&["1", "2"]).await.unwrap().found, loaded);
    assert_eq!(roles.get("2").await.unwrap().unwrap(), "2");
}

#[tokio::test]
async fn neighbouring_steps_of_a_rotation_read_each_other() {
    let steps = [
        Keyring::new(OLD),
        Keyring::new(OLD).also_accept(NEW),
        Keyring::new(NEW).also_accept(OLD),
        Keyring::new(NEW),
    ];
    for pair in steps.windows(2) {
        let backend = Backend::default();
        let [before, after] = [0, 1].map(|step| sealed(&backend, pair[step].clone()));
        for (writer, reader) in [(&before, &after), (&after, &before)] {
            writer.put("1", "admin".into()).await.unwrap();
            assert_eq!(reader.get("1").await.unwrap().unwrap(), "admin");
        }
    }
}

#[tokio::test]
async fn an_entry_of_a_retired_key_is_loaded_anew() {
    let backend = Backend::default();
    read(&sealed(&backend, Keyring::new(OLD)), "1", "admin".into()).await;
    let roles = sealed(&backend, Keyring::new(NEW));
    assert_eq!(read(&roles, "1", "guest".into()).await, "guest");
    assert_eq!(roles.get("1").await.unwrap().unwrap(), "guest");
}
