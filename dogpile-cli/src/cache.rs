//! The backend, and regions on it as a host would have them.

use std::sync::Arc;

use dogpile::__private::operator::{self, KeyParts, Operable, unescape};
use dogpile::{Config, Error, ErrorKind, Region, Settings};

use crate::arguments::Place;
use crate::output::without_password;

const DEFAULT_REGION: &str = "default";
const DEFAULT_PREFIX: &str = "dogpile";

fn wrong(cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Config, cause)
}

pub(crate) fn settings(place: &Place) -> Result<Settings, Error> {
    let url = place.url.as_deref().map(str::trim).filter(|url| !url.is_empty());
    let url = url.ok_or_else(|| wrong("name the backend with --url, or set REDIS_URL"))?;
    let is_folder = url.get(..5).is_some_and(|scheme| scheme.eq_ignore_ascii_case("file:"));
    let fields = serde_json::json!({
        "url": url,
        "timeout": format!("{}ms", place.timeout.as_millis()),
        // The service's bound is not known, and a lower one would make a write here delete entries.
        "file_max_bytes": is_folder.then_some(usize::MAX / 4),
        "tls_ca_file": place.tls_ca_file,
        "tls_cert_file": place.tls_cert_file,
        "tls_key_file": place.tls_key_file,
        "tls_server_name": place.tls_server_name,
    });
    serde_json::from_value(fields).map_err(wrong)
}

pub(crate) struct Cache<'a> {
    pub(crate) backend: Arc<dyn Operable>,
    pub(crate) place: &'a Place,
}

impl<'a> Cache<'a> {
    pub(crate) async fn open(place: &'a Place) -> Result<Self, Error> {
        let settings = settings(place)?;
        // One that was made here would hide a wrong path, and be another user's to the service.
        if let Some(folder) = operator::folder_without_cache(&settings) {
            return Err(wrong(format_args!("there is no cache in {}", folder.display())));
        }
        let backend = operator::open(settings).await?.ok_or_else(|| wrong("`url` is not set"))?;
        Ok(Self { backend, place })
    }

    pub(crate) fn prefix(&self) -> &str {
        self.place.prefix.as_deref().unwrap_or(DEFAULT_PREFIX)
    }

    pub(crate) fn region_name(&self) -> &str {
        self.place.region.as_deref().unwrap_or(DEFAULT_REGION)
    }

    /// By its name in keys, where a dot in a root's own name is `%2E`.
    pub(crate) fn region(&self, name: &str) -> Result<Region, Error> {
        self.region_under(self.prefix(), name)
    }

    fn region_under(&self, prefix: &str, name: &str) -> Result<Region, Error> {
        let mut levels = name.split('.').map(unescape);
        let root = Region::new(levels.next().unwrap_or_default());
        root.configure(Config::new().backend(self.backend.clone()).prefix(prefix))?;
        Ok(levels.fold(root, |parent, level| parent.child(level)))
    }

    /// A whole key names its own prefix and region, which options may only repeat.
    pub(crate) fn region_of(&self, key: &str) -> Result<Region, Error> {
        let Some(parts) = KeyParts::of(key) else { return self.region(self.region_name()) };
        let prefix = self.place.prefix.clone().unwrap_or_else(|| unescape(parts.prefix));
        self.region_under(&prefix, self.place.region.as_deref().unwrap_or(parts.region))
    }

    /// Where a name was looked for, in words.
    pub(crate) fn scope(&self) -> String {
        format!("region `{}` with prefix `{}`", self.region_name(), self.prefix())
    }

    /// A key as it was given, and where it was looked for unless it says so itself.
    pub(crate) fn describe_key(&self, key: &str) -> String {
        match KeyParts::of(key) {
            Some(_) => format!("key `{key}`"),
            None => format!("key `{}` in {}", without_password(key), self.scope()),
        }
    }
}
