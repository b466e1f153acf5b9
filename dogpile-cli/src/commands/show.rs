//! `dogpile show`

use dogpile::__private::operator::{self, Contents, Examined, Target};
use dogpile::{Encoding, EntryInfo, Error, ErrorKind};
use serde::{Serialize, Serializer};
use serde_json::value::RawValue;

use super::State;
use crate::cache::Cache;
use crate::output::{Report, Time, field};
use crate::value;

#[derive(Serialize)]
pub(crate) struct Shown {
    key: String,
    is_loading: Option<bool>,
    /// `None` during its first load.
    #[serde(flatten)]
    entry: Option<Entry>,
}

#[derive(Serialize)]
struct Entry {
    state: State,
    age_ms: Time,
    fresh_for_ms: Time,
    stale_for_ms: Time,
    load_time_ms: Option<Time>,
    size: usize,
    #[serde(serialize_with = "by_name")]
    encoding: Option<Encoding>,
    /// Left out if there is none to show, since `null` is a value.
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<Box<RawValue>>,
}

fn name(encoding: Encoding) -> String {
    format!("{encoding:?}").to_lowercase()
}

fn by_name<S: Serializer>(encoding: &Option<Encoding>, to: S) -> Result<S::Ok, S::Error> {
    encoding.map(name).serialize(to)
}

impl Entry {
    fn new(info: &EntryInfo, bytes: &[u8]) -> Self {
        Self {
            state: State::of(info),
            age_ms: Time(info.age),
            fresh_for_ms: Time(info.fresh_for),
            stale_for_ms: Time(info.stale_for),
            load_time_ms: info.load_time.map(Time),
            size: info.size,
            encoding: info.encoding,
            value: info.encoding.and_then(|encoding| value::to_json(encoding, bytes)),
        }
    }

    fn lines(&self) -> [String; 8] {
        let state = match self.state {
            State::Fresh => "fresh",
            State::Stale => "stale",
            State::Dead => {
                "dead: its function, a tag or a region was invalidated, or its time is up"
            }
        };
        let value = match (&self.value, self.encoding) {
            (Some(value), _) => value.get(),
            (None, Some(_)) => "damaged",
            (None, None) => "not here: each process keeps its own",
        };
        [
            field("state", state),
            field("age", self.age_ms),
            field("fresh for", self.fresh_for_ms),
            field("stale for", self.stale_for_ms),
            field(
                "load time",
                self.load_time_ms.map_or("none: written".into(), |it| it.to_string()),
            ),
            field("size", format_args!("{} bytes", self.size)),
            field("encoding", self.encoding.map_or("none".into(), name)),
            field("value", value),
        ]
    }
}

pub(crate) async fn run(cache: &Cache<'_>, key: &str) -> Result<Shown, Error> {
    let fail = |cause: &str| {
        Error::new(ErrorKind::Key, format_args!("{} {cause}", cache.describe_key(key)))
    };
    let examined = operator::examine(&cache.region_of(key)?, key).await?;
    let Some(Examined { key, contents, is_loading }) = examined else {
        let mistake = cache.mistake_in(Target::Key(key)).map(|it| format!("; {it}"));
        return Err(fail(&format!("has no entry{}", mistake.unwrap_or_default())));
    };
    let entry = match contents {
        Contents::Missing => None,
        Contents::Foreign(_) => return Err(fail("holds something that is no entry of dogpile's")),
        Contents::Entry(info, bytes) => Some(Entry::new(&info, &bytes)),
    };
    Ok(Shown { key: key.to_string(), is_loading, entry })
}

impl Report for Shown {
    fn lines(&self) -> Vec<String> {
        let loading = self.is_loading.map_or("unknown", |is| if is { "yes" } else { "no" });
        let mut lines = vec![field("key", &self.key), field("loading", loading)];
        match &self.entry {
            Some(entry) => lines.extend(entry.lines()),
            None => lines.push(field("state", "no entry yet")),
        }
        lines
    }
}
