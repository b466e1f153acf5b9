//! `dogpile top`
//!
//! It keeps nothing of a key once that is counted. So one that a scan lists twice counts twice.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use dogpile::__private::operator::{self, Contents, KeyParts};
use dogpile::backend::Cursor;
use dogpile::{Error, Region};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde::Serialize;

use super::State;
use crate::cache::{Cache, is_within};
use crate::output::{Report, without_password};
use crate::progress::Bar;

const READS_AT_ONCE: usize = 128;
/// Redis counts its replies against `maxmemory`, and would evict entries to make room for them.
const BYTES_AT_ONCE: usize = 512 << 10;
/// A service may have a child region for each tenant. Further ones share a row.
const MAX_ROWS: usize = 1000;
/// How many root regions are kept open.
const MAX_ROOTS: usize = 64;

#[derive(Clone, Copy, Default, Serialize)]
struct Counts {
    entries: u64,
    bytes: u64,
    fresh: u64,
    stale: u64,
    dead: u64,
}

impl Counts {
    fn add(&mut self, state: State, bytes: usize) {
        self.entries += 1;
        self.bytes += bytes as u64;
        *match state {
            State::Fresh => &mut self.fresh,
            State::Stale => &mut self.stale,
            State::Dead => &mut self.dead,
        } += 1;
    }
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
struct Group {
    region: String,
    function: String,
}

fn measure(contents: Contents) -> Option<(State, usize)> {
    match contents {
        Contents::Missing => None,
        Contents::Foreign(bytes) => Some((State::Dead, bytes)),
        Contents::Entry(info, _) => Some((State::of(&info), info.size)),
    }
}

fn root_of<'a>(key: &KeyParts<'a>) -> &'a str {
    key.region.split('.').next().unwrap_or_default()
}

#[derive(Default)]
struct Tally {
    groups: BTreeMap<Group, Counts>,
    total: Counts,
}

impl Tally {
    fn add(&mut self, key: &KeyParts<'_>, state: State, bytes: usize) {
        let function = key.function.unwrap_or("(direct)").into();
        let mut group = Group { region: key.region.into(), function };
        let has_no_room =
            |group: &Group, rows| self.groups.len() >= rows && !self.groups.contains_key(group);
        if key.region.contains('.') && has_no_room(&group, MAX_ROWS) {
            group.region = format!("{}.*", root_of(key));
        }
        if has_no_room(&group, 10 * MAX_ROWS) {
            group = Group { region: "*".into(), function: "*".into() };
        }
        self.groups.entry(group).or_default().add(state, bytes);
        self.total.add(state, bytes);
    }
}

/// How many reads may be under way, going by the sizes that have come.
#[derive(Default)]
struct Pace {
    reads: usize,
    /// The largest of late.
    size: usize,
}

impl Pace {
    fn note(&mut self, size: usize) {
        (self.reads, self.size) = (self.reads + 1, size.max(self.size - self.size / 256));
    }

    fn at_once(&self) -> usize {
        (BYTES_AT_ONCE / self.size.max(1)).min(self.reads).clamp(1, READS_AT_ONCE)
    }
}

/// A region for each root that has come up.
struct Roots<'a> {
    cache: &'a Cache<'a>,
    open: HashMap<String, Region>,
}

impl Roots<'_> {
    fn get(&mut self, name: &str) -> Result<Region, Error> {
        if !self.open.contains_key(name) {
            if self.open.len() >= MAX_ROOTS {
                self.open.clear();
            }
            self.open.insert(name.into(), self.cache.region(name)?);
        }
        Ok(self.open[name].clone())
    }
}

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    group: Group,
    #[serde(flatten)]
    counts: Counts,
}

#[derive(Serialize)]
pub(crate) struct Top {
    prefix: String,
    /// The largest first.
    rows: Vec<Row>,
    total: Counts,
}

pub(crate) async fn run(cache: &Cache<'_>) -> Result<Top, Error> {
    let only = cache.location.region.as_deref();
    let region = cache.region(only.unwrap_or_default())?;
    let start = operator::key_start(&region);
    let (mut tally, mut bar, mut pace) = (Tally::default(), Bar::new(), Pace::default());
    let (mut roots, mut next) = (Roots { cache, open: HashMap::new() }, Some(Cursor::default()));
    while let Some(cursor) = next {
        let share = cache.backend.progress(cursor);
        bar.draw(share, tally.total.entries);
        let keys;
        (keys, next) = cache.backend.scan(&start, cursor).await?;
        let wanted = keys.iter().filter(|key| only.is_none() || is_within(&start, key.as_str()));
        let mut wanted = wanted.filter_map(|key| Some((key, KeyParts::of(key.as_str())?)));
        let mut reads = FuturesUnordered::new();
        loop {
            for (key, parts) in wanted.by_ref().take(pace.at_once().saturating_sub(reads.len())) {
                let root =
                    if only.is_some() { region.clone() } else { roots.get(root_of(&parts))? };
                reads.push(async move { (parts, operator::contents(&root, key.clone()).await) });
            }
            let Some((parts, contents)) = reads.next().await else { break };
            if let Some((state, bytes)) = contents?.and_then(measure) {
                tally.add(&parts, state, bytes);
                pace.note(bytes);
            }
            bar.draw(share, tally.total.entries);
        }
    }
    let mut rows =
        Vec::from_iter(tally.groups.into_iter().map(|(group, counts)| Row { group, counts }));
    rows.sort_by_key(|row| Reverse(row.counts.bytes));
    Ok(Top { prefix: without_password(cache.prefix()), rows, total: tally.total })
}

impl Report for Top {
    fn lines(&self) -> Vec<String> {
        let width = |name: fn(&Group) -> &str| {
            self.rows.iter().map(|row| name(&row.group).chars().count()).fold(8, usize::max).min(60)
        };
        let (left, right) = (width(|it| &it.region), width(|it| &it.function));
        let line = |region: &str,
                    function: &str,
                    [entries, bytes, fresh, stale, dead]: [String; 5]| {
            format!(
                "{region:left$}  {function:right$} {entries:>9} {bytes:>13} {fresh:>9} {stale:>9} {dead:>9}"
            )
        };
        let figures = |it: Counts| {
            [it.entries, it.bytes, it.fresh, it.stale, it.dead].map(|figure| figure.to_string())
        };
        let heads = ["entries", "bytes", "fresh", "stale", "dead"].map(Into::into);
        let mut lines = vec![line("region", "function", heads)];
        lines.extend(
            self.rows
                .iter()
                .map(|it| line(&it.group.region, &it.group.function, figures(it.counts))),
        );
        lines.push(line("total", "", figures(self.total)));
        if self.rows.is_empty() {
            lines.push(format!(
                "Found no entries with prefix `{}`. Check --prefix and --region.",
                self.prefix
            ));
        }
        lines
    }
}
