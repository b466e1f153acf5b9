//! A region's settings as data.

mod backend;
mod de;
mod fields;
pub(crate) mod operator;
#[cfg(feature = "redis")]
mod redis;
mod value;

use std::fmt;

use crate::{Config, Error, Options};

/// A region's settings, read by serde from your own TOML, YAML, JSON or environment.
///
/// All fields are optional and on one level. They are named after the methods of [`Config`],
/// [`Options`] and the backends' settings; `docs/settings.md` lists them. An unknown or wrong field is an
/// error that names it. `Debug` shows no password.
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let settings: dogpile::Settings = toml::from_str(r#"
///     prefix = "shop"
///     ttl = "5m"
///     local_ttl = "500ms"
/// "#)?;
/// dogpile::global().configure(settings.into_config().await?)?;
/// # Ok(()) }
/// ```
#[derive(Clone, Default)]
pub struct Settings {
    config: Config,
    defaults: Options,
    /// Fields that may have meant minutes. They are logged on use, since logging is often set up
    /// from the same file.
    in_months: Vec<(&'static str, [String; 2])>,
    backend: backend::BackendSettings,
}

impl Settings {
    /// Opens the backend, if there is a `url`, and returns the settings as a [`Config`].
    ///
    /// # Errors
    /// If the backend's settings are wrong or, unless `lazy` is set, its server cannot be reached.
    pub async fn into_config(self) -> Result<Config, Error> {
        for (field, [minutes, months]) in &self.in_months {
            tracing::warn!(target: "dogpile", "in `{field}`, `M` means months; write \"{minutes}\" for minutes, or \"{months}\"");
        }
        let (config, backend) = self.backend.open(self.config.defaults(self.defaults)).await?;
        Ok(backend.into_iter().fold(config, Config::backend))
    }
}

impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut debug = f.debug_struct("Settings");
        debug.field("config", &self.config.clone().defaults(self.defaults.clone()));
        debug.field("backend", &self.backend);
        debug.finish_non_exhaustive()
    }
}
