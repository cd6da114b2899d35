//! Makes every Rust block of `README.md` and `docs/*.md` a doctest.
//!
//! To check one page: `cargo test -p cascache-doctests --doc wire_format`.

#[cfg(doctest)]
include!(concat!(env!("OUT_DIR"), "/pages.rs"));

use std::{
    collections::HashMap,
    io,
    sync::{Arc, Mutex},
};

/// The value that the pages cache.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct User {
    /// Its key.
    pub id: String,
    /// Rises with each change.
    pub revision: u64,
}

/// The source that the pages load from.
#[derive(Clone, Debug, Default)]
pub struct Db(Arc<Mutex<HashMap<String, User>>>);

impl Db {
    /// The user, if there is one.
    pub async fn find_user(&self, id: &str) -> io::Result<Option<User>> {
        Ok(self.0.lock().unwrap().get(id).cloned())
    }

    /// The user, who must exist.
    pub async fn user(&self, id: &str) -> io::Result<User> {
        self.find_user(id).await?.ok_or(io::ErrorKind::NotFound.into())
    }

    /// Those of the users that exist.
    pub async fn users(&self, ids: Vec<String>) -> io::Result<HashMap<String, User>> {
        let mut users = self.0.lock().unwrap().clone();
        users.retain(|id, _| ids.contains(id));
        Ok(users)
    }

    /// Inserts or replaces a user.
    pub async fn save(&self, user: &User) -> io::Result<()> {
        self.0.lock().unwrap().insert(user.id.clone(), user.clone());
        Ok(())
    }
}
