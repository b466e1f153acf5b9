//! `dogpile check`

use std::sync::Arc;
use std::time::Duration;

use dogpile::__private::operator::{self, Description, Trial};
use dogpile::file::FileBackend;
use dogpile::{Error, ErrorKind};
use serde::Serialize;

use crate::arguments::Location;
use crate::cache::{self, Cache};
use crate::output::{Report, Time, field, without_password};

/// Besides a few round trips.
const WAIT_FOR_NOTICE: Duration = Duration::from_secs(2);
/// A tenth of a service's default `timeout`.
const SLOW: Duration = Duration::from_millis(50);

#[derive(Serialize)]
pub(crate) struct CheckReport {
    server: String,
    round_trip_ms: Option<Time>,
    /// `None` if the backend needs none.
    scripts: Option<bool>,
    /// `None` if they could not be tried.
    notices: Option<bool>,
    shards: usize,
    /// Through how many of them a value was shared.
    working_shards: usize,
    /// Why nothing could be shared, if that is so.
    failure: Option<String>,
    /// Each failing shard's error.
    problems: Vec<String>,
    advice: Vec<String>,
}

pub(crate) async fn run(location: &Location) -> Result<CheckReport, Error> {
    let settings = cache::settings(location)?;
    let Some(folder) = operator::folder_without_cache(&settings) else {
        return check(&Cache::open(location).await?).await;
    };
    // The cache is for the service's user to make, so another is tried as near to it as can be.
    let nearest = folder.ancestors().find(|it| it.exists()).unwrap_or(folder);
    let scratch = tempfile::tempdir_in(nearest).map_err(|cause| {
        let (folder, cause) = (nearest.display(), cause.kind());
        Error::new(ErrorKind::Config, format_args!("no cache can be made in {folder}: {cause}"))
    })?;
    let backend = Arc::new(FileBackend::open(scratch.path()).await?);
    let mut report = check(&Cache { backend, location }).await?;
    let folder = folder.display();
    report
        .advice
        .push(format!("Check the path if the service has run: {folder} has no cache yet."));
    Ok(report)
}

async fn check(cache: &Cache<'_>) -> Result<CheckReport, Error> {
    let region = cache.region(cache.region_name())?;
    let Description { server, scripts, has_notices, mut advice } = cache.backend.describe().await;
    let Trial { round_trip, shards, root_stamp, notices } =
        operator::trial(&region, has_notices.then_some(WAIT_FOR_NOTICE)).await;

    let problems =
        Vec::from_iter(shards.iter().filter_map(|it| Some(it.as_ref().err()?.to_string())));
    let failure = match (&scripts, root_stamp) {
        (Some(Err(error)), _) => Some(error.to_string()),
        _ if problems.len() == shards.len() => problems.first().cloned(),
        (_, root_stamp) => root_stamp.err().map(|error| {
            format!(
                "a host that starts now shares nothing, for want of the region's stamp: {error}"
            )
        }),
    };
    if notices == Some(false) {
        advice.push(format!(
            "Allow SUBSCRIBE and PUBLISH on `{}:*`. Without notices, waiters poll and hosts hear of \
             an invalidation only after `local_ttl`.",
            without_password(cache.prefix())));
    }
    if round_trip.is_some_and(|time| time > SLOW) {
        advice.push("Raise `timeout` above its 500 ms, if the service is as far away.".into());
    }
    Ok(CheckReport {
        server,
        round_trip_ms: round_trip.map(Time),
        scripts: scripts.map(|it| it.is_ok()),
        notices: if has_notices { notices } else { Some(false) },
        shards: shards.len(),
        working_shards: shards.iter().flatten().count(),
        failure,
        problems,
        advice,
    })
}

impl CheckReport {
    pub(crate) fn verdict(&self) -> Result<(), Error> {
        self.failure.as_ref().map_or(Ok(()), |cause| Err(Error::new(ErrorKind::Rejected, cause)))
    }
}

impl Report for CheckReport {
    fn lines(&self) -> Vec<String> {
        let scripts = self.scripts.map_or("not needed", |work| if work { "work" } else { "FAIL" });
        let notices = match (self.notices, self.scripts) {
            (Some(true), _) => "work",
            (Some(false), Some(_)) => "FAIL",
            (Some(false), None) => "none here: hosts hear of an invalidation after `local_ttl`",
            (None, _) => "not tried",
        };
        let sharing = match self.shards - self.working_shards {
            _ if self.failure.is_some() => "FAILS".into(),
            0 => "works".into(),
            failing => format!("FAILS on {failing} of {} shards", self.shards),
        };
        let mut lines = vec![
            field("server", &self.server),
            field("round trip", self.round_trip_ms.map_or("no answer".into(), |it| it.to_string())),
            field("scripts", scripts),
            field("notices", notices),
            field("sharing", sharing),
        ];
        lines.extend(self.problems.iter().map(|it| field("problem", it)));
        lines.extend(self.advice.iter().map(|it| field("advice", it)));
        lines
    }
}
