//! The database, and what is cached of it.

use dogpile::cache_on_arguments;
use serde::{Deserialize, Serialize};
use sqlx::SqlitePool;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Product {
    name: String,
    cents: i64,
}

#[derive(Clone)]
pub(crate) struct Shop(SqlitePool);

impl Shop {
    pub(crate) async fn open(url: &str) -> sqlx::Result<Self> {
        let pool = SqlitePool::connect(url).await?;
        let schema = "CREATE TABLE IF NOT EXISTS products (id INTEGER PRIMARY KEY, name TEXT, cents INTEGER)";
        sqlx::query(schema).execute(&pool).await?;
        Ok(Self(pool))
    }

    /// That there is no such product is cached too.
    #[cache_on_arguments(skip(self), tags = [format!("product:{id}")])]
    pub(crate) async fn product(&self, id: i64) -> sqlx::Result<Option<Product>> {
        let query = sqlx::query_as("SELECT name, cents FROM products WHERE id = ?").bind(id);
        Ok(query.fetch_optional(&self.0).await?.map(|(name, cents)| Product { name, cents }))
    }

    #[cache_on_arguments(skip(self), tags = ["catalogue"], background)]
    pub(crate) async fn catalogue(&self) -> sqlx::Result<Vec<Product>> {
        let rows = sqlx::query_as("SELECT name, cents FROM products ORDER BY id")
            .fetch_all(&self.0)
            .await?;
        Ok(rows.into_iter().map(|(name, cents)| Product { name, cents }).collect())
    }

    /// Writes first and invalidates afterwards, so that no load can cache the old row.
    pub(crate) async fn update(
        &self,
        id: i64,
        Product { name, cents }: Product,
    ) -> sqlx::Result<()> {
        let query = sqlx::query("INSERT OR REPLACE INTO products VALUES (?, ?, ?)");
        query.bind(id).bind(name).bind(cents).execute(&self.0).await?;
        for tag in [format!("product:{id}"), "catalogue".into()] {
            // The row is saved, and dogpile sends the invalidation again when Redis is back.
            if let Err(error) = dogpile::global().invalidate_tag(&tag).await {
                tracing::warn!(%error, tag, "other instances may serve the old value for now");
            }
        }
        Ok(())
    }
}
