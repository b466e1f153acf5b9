//! A small web service over SQLite. Instances that share a Redis see each other's updates.
//!
//! ```text
//! cargo run --example service --features metrics -- examples/service/settings.toml
//! curl -X PUT localhost:3000/products/1 -H 'content-type: application/json' -d '{"name":"tea","cents":350}'
//! curl localhost:3000/products/1
//! curl localhost:3000/metrics
//! ```

mod shop;

use std::net::SocketAddr;

use anyhow::{Context, Result, anyhow};
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use metrics_exporter_prometheus::PrometheusBuilder;
use shop::{Product, Shop};
use tokio::net::TcpListener;

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    listen: SocketAddr,
    database: String,
    cache: dogpile::Settings,
}

fn internal(error: sqlx::Error) -> StatusCode {
    tracing::error!(%error, "the database failed");
    StatusCode::INTERNAL_SERVER_ERROR
}

async fn product(
    State(shop): State<Shop>,
    Path(id): Path<i64>,
) -> Result<Json<Product>, StatusCode> {
    shop.product(id).await.map_err(internal)?.map(Json).ok_or(StatusCode::NOT_FOUND)
}

async fn catalogue(State(shop): State<Shop>) -> Result<Json<Vec<Product>>, StatusCode> {
    shop.catalogue().await.map(Json).map_err(internal)
}

async fn update(
    State(shop): State<Shop>,
    Path(id): Path<i64>,
    Json(product): Json<Product>,
) -> StatusCode {
    shop.update(id, product).await.map_or_else(internal, |()| StatusCode::NO_CONTENT)
}

async fn shutdown_requested() {
    #[cfg(unix)]
    if let Ok(mut terminate) =
        tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())
    {
        return tokio::select! {
            _ = terminate.recv() => {}
            _ = tokio::signal::ctrl_c() => {}
        };
    }
    let _ = tokio::signal::ctrl_c().await;
}

#[tokio::main]
async fn main() -> Result<()> {
    tracing_subscriber::fmt::init();
    let path = std::env::args().nth(1).context("usage: service SETTINGS.toml")?;
    let text = std::fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?;
    // Only the message: toml's whole error quotes the line, which may hold a password.
    let settings: Settings =
        toml::from_str(&text).map_err(|error| anyhow!("{path}: {}", error.message()))?;

    let metrics = PrometheusBuilder::new().install_recorder()?;
    dogpile::global().configure(settings.cache.into_config().await?)?;
    let app = Router::new()
        .route("/products", get(catalogue))
        .route("/products/{id}", get(product).put(update))
        .route("/metrics", get(async move || metrics.render()))
        .with_state(Shop::open(&settings.database).await?);

    let listener = TcpListener::bind(settings.listen).await?;
    println!("listening on {}", listener.local_addr()?);
    axum::serve(listener, app).with_graceful_shutdown(shutdown_requested()).await?;
    dogpile::global().close().await;
    println!("closed");
    Ok(())
}
