//! The backend, and regions on it as a host would have them.

use std::sync::Arc;

use dogpile::__private::operator::{self, KeyParts, Operable, Target, unescape};
use dogpile::{Config, Error, ErrorKind, Region, Settings};

use crate::arguments::Location;
use crate::output::without_password;

const DEFAULT_REGION: &str = "default";
const DEFAULT_PREFIX: &str = "dogpile";

fn wrong(cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Config, cause)
}

pub(crate) fn settings(location: &Location) -> Result<Settings, Error> {
    let url = location.url.as_deref().map(str::trim).filter(|url| !url.is_empty());
    let url = url.ok_or_else(|| wrong("name the backend with --url, or set REDIS_URL"))?;
    let is = |scheme| url.to_ascii_lowercase().starts_with(scheme);
    let (is_folder, is_redis) = (is("file:"), !is("file:") && !is("memcache"));
    let timeout = format!("{}ms", location.timeout.as_millis());
    let fields = serde_json::json!({
        "url": url,
        "timeout": timeout,
        "connect_timeout": is_redis.then_some(&timeout),
        // The service's bound is not known, and a lower one would make a write here delete entries.
        "file_max_bytes": is_folder.then_some(usize::MAX / 4),
        "tls_ca_file": location.tls_ca_file,
        "tls_cert_file": location.tls_cert_file,
        "tls_key_file": location.tls_key_file,
        "tls_server_name": location.tls_server_name,
    });
    serde_json::from_value(fields).map_err(wrong)
}

pub(crate) struct Cache<'a> {
    pub(crate) backend: Arc<dyn Operable>,
    pub(crate) location: &'a Location,
}

impl<'a> Cache<'a> {
    pub(crate) async fn open(location: &'a Location) -> Result<Self, Error> {
        let settings = settings(location)?;
        // Opening would make the cache. That would hide a wrong path, and the service would refuse a
        // folder that is another user's.
        if let Some(folder) = operator::folder_without_cache(&settings) {
            return Err(wrong(format_args!("there is no cache in {}", folder.display())));
        }
        let backend = operator::open(settings).await?.ok_or_else(|| wrong("`url` is not set"))?;
        Ok(Self { backend, location })
    }

    pub(crate) fn prefix(&self) -> &str {
        self.location.prefix.as_deref().unwrap_or(DEFAULT_PREFIX)
    }

    pub(crate) fn region_name(&self) -> &str {
        self.location.region.as_deref().unwrap_or(DEFAULT_REGION)
    }

    /// By its name in keys, where a dot in a root's own name is `%2E`.
    pub(crate) fn region(&self, name: &str) -> Result<Region, Error> {
        self.region_under(self.prefix(), name)
    }

    fn region_under(&self, prefix: &str, name: &str) -> Result<Region, Error> {
        let mut levels = name.split('.').map(unescape);
        let root = Region::new(levels.next().unwrap_or_default());
        // An open breaker's error would take the place of the cause.
        let config = Config::new().breaker_failures(u32::MAX);
        root.configure(config.backend(self.backend.clone()).prefix(prefix))?;
        Ok(levels.fold(root, |parent, level| parent.child(level)))
    }

    /// `None` unless it is a whole key. With another `--prefix` it is a direct key that looks like one.
    fn whole_key<'k>(&self, key: &'k str) -> Option<KeyParts<'k>> {
        let has_the_prefix = |parts: &KeyParts<'_>| {
            self.location.prefix.as_ref().is_none_or(|prefix| *prefix == unescape(parts.prefix))
        };
        KeyParts::of(key).filter(has_the_prefix)
    }

    /// A whole key names its own prefix and region, which must be within any `--region`.
    pub(crate) fn region_of(&self, key: &str) -> Result<Region, Error> {
        let Some(parts) = self.whole_key(key) else { return self.region(self.region_name()) };
        let name = self.location.region.as_deref().unwrap_or(parts.region);
        let region = self.region_under(&unescape(parts.prefix), name)?;
        if self.location.region.is_some() && !is_within(&operator::key_start(&region), key) {
            return Err(wrong(format_args!(
                "the key is in region `{}`, outside --region",
                parts.region
            )));
        }
        Ok(region)
    }

    /// Where a name was looked for, in words.
    pub(crate) fn scope(&self) -> String {
        let [region, prefix] = [self.region_name(), self.prefix()].map(without_password);
        format!("region `{region}` with prefix `{prefix}`")
    }

    /// A key as it was given, and where it was looked for unless it says so itself.
    pub(crate) fn describe_key(&self, key: &str) -> String {
        match self.whole_key(key) {
            Some(_) => format!("key `{key}`"),
            None => format!("key `{}` in {}", without_password(key), self.scope()),
        }
    }

    /// What is likely to be wrong with a name, given that nothing was found under it.
    pub(crate) fn mistake_in(&self, target: Target<'_>) -> Option<&'static str> {
        match target {
            Target::Key(key) if has_arguments_as_in_code(key) => {
                Some("arguments have single quotes and no spaces, as in `f('a',7)`")
            }
            _ if self.region_name().ends_with('*') => {
                Some("`*` is no pattern: name the root region")
            }
            Target::Key(key) if KeyParts::of(key).is_some() => {
                self.whole_key(key).is_none().then_some("its prefix is not that of --prefix")
            }
            Target::Key(key)
                if key.contains(":{") && (key.contains(['(', '/']) || !key.ends_with('}')) =>
            {
                Some("a whole key is like `prefix:{region:f(7)}`, with nothing after the `}`")
            }
            Target::Function("(direct)") => {
                Some("direct keys have no function: use --key, --tag or --all")
            }
            Target::Function(name) if name.contains(['(', '@']) => {
                Some("a function's name ends before any `@` or `(`")
            }
            _ => None,
        }
    }
}

fn has_arguments_as_in_code(key: &str) -> bool {
    let arguments =
        key.split_once('(').and_then(|(_, rest)| rest.rsplit_once(')')).unwrap_or_default().0;
    arguments.split('\'').step_by(2).any(|unquoted| unquoted.contains(['"', ' ']))
}

/// Whether a key is in the region whose keys have this start, or below it. `users2` starts as `users` does.
pub(crate) fn is_within(start: &str, key: &str) -> bool {
    key.strip_prefix(start).is_some_and(|rest| rest.starts_with(['.', ':', '/']))
}
