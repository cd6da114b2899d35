//! The value that every case caches.

use std::{convert::Infallible, hint::black_box, sync::Arc, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use cascache::{Cache, CacheBuilder};
use serde::{Deserialize, Serialize};
use sqlx::{FromRow, Row, postgres::PgRow};

/// How long every contender keeps a value.
pub const TTL: Duration = Duration::from_secs(600);

/// What caches hold.
pub type Value = Arc<Product>;

/// A row of a shop's catalogue.
#[derive(Debug, Deserialize, Serialize)]
pub struct Product {
    /// Its key, as a number.
    pub id: usize,
    /// Rises with each write.
    pub version: u32,
    name: String,
    cents: u64,
    description: String,
    labels: Vec<String>,
}

/// From a row with the fields as its columns, in their order.
impl FromRow<'_, PgRow> for Product {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: row.try_get::<i32, _>(0)? as usize,
            version: row.try_get::<i32, _>(1)? as u32,
            name: row.try_get(2)?,
            cents: row.try_get::<i64, _>(3)? as u64,
            description: row.try_get(4)?,
            labels: row.try_get(5)?,
        })
    }
}

/// How large a product is as JSON.
#[derive(Clone, Copy, Debug)]
pub enum Size {
    /// About 150 bytes.
    Small,
    /// About 2 kB.
    Medium,
}

impl Size {
    /// Each size, and what the tables call it.
    pub const ALL: [(Self, &str); 2] = [(Self::Small, "small"), (Self::Medium, "medium")];
}

/// Makes up a product.
pub fn product(id: usize, version: u32, size: Size) -> Value {
    let (sentences, labels) = match size {
        Size::Small => (1, 2),
        Size::Medium => (48, 12),
    };
    Arc::new(Product {
        id,
        version,
        name: format!("Product {id}"),
        cents: 1999,
        description: "Sturdy, light and easy to keep clean. ".repeat(sentences),
        labels: (0..labels).map(|label| format!("label-{label}")).collect(),
    })
}

/// A cache of products, with the options that every case shares.
pub fn builder(namespace: &str) -> CacheBuilder<Value> {
    Cache::builder(namespace).ttl(TTL)
}

/// A cache of up to `capacity` products in this process.
pub fn in_memory(capacity: usize) -> Result<Cache<Value>> {
    Ok(builder("product").in_memory(capacity)?)
}

/// Fails unless a read gave product `id`.
#[inline]
pub fn expect(found: Option<&Value>, id: usize) -> Result<()> {
    ensure!(black_box(found).is_some_and(|it| it.id == id), "the read missed product {id}");
    Ok(())
}

/// The loader of a call that must hit.
pub async fn unwanted_load() -> Result<Value> {
    bail!("a read that should hit has loaded")
}

/// Products from 0 up, and their keys.
#[derive(Debug)]
pub struct Catalogue {
    /// By id.
    pub keys: Vec<String>,
    /// By id.
    pub values: Vec<Value>,
}

impl Catalogue {
    /// The length that most cases use. It fits the processor's cache, which favours the baselines.
    pub const HOT: usize = 1024;

    /// `len` products.
    pub fn new(len: usize, size: Size) -> Self {
        Self {
            keys: (0..len).map(|id| id.to_string()).collect(),
            values: (0..len).map(|id| product(id, 0, size)).collect(),
        }
    }

    /// The id and the key that `number` picks among the first [`HOT`](Self::HOT).
    #[inline]
    pub fn pick(&self, number: usize) -> (usize, &str) {
        let id = number % Self::HOT;
        (id, black_box(&self.keys[id]))
    }

    /// Loads one product, at no cost.
    pub async fn load(&self, id: usize) -> Result<Value, Infallible> {
        Ok(Arc::clone(&self.values[id]))
    }

    /// Loads many products.
    pub async fn load_many(&self, keys: Vec<String>) -> Result<Vec<(String, Value)>> {
        let pair = |key: String| {
            let value = self.values.get(key.parse::<usize>()?).context("no such product")?;
            Ok((key, Arc::clone(value)))
        };
        keys.into_iter().map(pair).collect()
    }

    /// Reads `keys` through `cache` in one call, and loads those that it lacks.
    pub async fn read_through(&self, cache: &Cache<Value>, keys: &[String]) -> Result<()> {
        let found = cache.get_many_or_load(keys, |missing| self.load_many(missing)).await?;
        ensure!(black_box(found).len() == keys.len(), "a batch left out some of its keys");
        Ok(())
    }

    /// Loads every product into `cache`, one by one.
    pub async fn fill(&self, cache: &Cache<Value>) -> Result<()> {
        for (id, key) in self.keys.iter().enumerate() {
            cache.get_or_load(key, || self.load(id)).await?;
        }
        Ok(())
    }

    /// A bare quick_cache of `capacity` with every product.
    pub fn in_quick_cache(&self, capacity: usize) -> quick_cache::sync::Cache<Box<str>, Value> {
        let cache = quick_cache::sync::Cache::new(capacity);
        for (key, value) in self.keys.iter().zip(&self.values) {
            cache.insert(key.as_str().into(), Arc::clone(value));
        }
        cache
    }
}
