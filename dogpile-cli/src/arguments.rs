//! The command line.

use std::env::args_os;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};
use dogpile::__private::operator::Target;

use crate::output::{Escaped, may_have_password};

/// Looks into a dogpile cache, and invalidates what is wrong in it.
#[derive(Parser)]
#[command(name = "dogpile", version)]
pub(crate) struct Arguments {
    /// Print one JSON object
    #[arg(long, global = true)]
    pub(crate) json: bool,
    #[command(flatten)]
    pub(crate) location: Location,

    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Args)]
#[command(next_help_heading = "Where the cache is")]
pub(crate) struct Location {
    /// The service's backend: redis://…, memcache://… or file:///…
    #[arg(long, global = true, env = "REDIS_URL", hide_env_values = true)]
    pub(crate) url: Option<String>,
    /// The service's prefix [default: a whole key's own, or else dogpile]
    #[arg(long, global = true)]
    pub(crate) prefix: Option<String>,
    /// A region, or a child as users.eu [default: a whole key's own, or else default; for top, all]
    #[arg(long, global = true)]
    pub(crate) region: Option<String>,
    /// How long to wait for each answer
    #[arg(long, global = true, default_value = "5s", value_parser = humantime::parse_duration)]
    pub(crate) timeout: Duration,
    /// The authority to trust, or the server's own certificate, as PEM
    #[arg(long, global = true, value_name = "FILE")]
    pub(crate) tls_ca_file: Option<String>,
    /// A client certificate, as PEM
    #[arg(long, global = true, value_name = "FILE")]
    pub(crate) tls_cert_file: Option<String>,
    /// Its key, as PEM
    #[arg(long, global = true, value_name = "FILE")]
    pub(crate) tls_key_file: Option<String>,
    /// The name to check the server's certificate against
    #[arg(long, global = true, value_name = "NAME")]
    pub(crate) tls_server_name: Option<String>,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Say what the server is, whether it works, and what to change
    Check,
    /// Count entries and bytes by region and function. It reads every entry.
    Top,
    /// Show an entry's value, its age and time left, and whether it is being loaded
    Show {
        /// A whole key, as cache_key and the logs give it, or one within --region
        key: String,
    },
    /// Remove entries on every host. Their callers wait for new loads.
    Invalidate(Which),
    /// Make entries stale on every host. They are served while they are refreshed.
    Expire(Which),
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub(crate) struct Which {
    /// One entry, named as for show
    #[arg(long)]
    key: Option<String>,
    /// A function's entries in --region, by the name that top lists
    #[arg(long)]
    function: Option<String>,
    /// The entries with this tag, in --region and below it
    #[arg(long)]
    tag: Option<String>,
    /// All entries, in --region and below it
    #[arg(long)]
    all: bool,
}

impl Which {
    pub(crate) fn target(&self) -> Target<'_> {
        match self {
            Self { key: Some(key), .. } => Target::Key(key),
            Self { function: Some(function), .. } => Target::Function(function),
            Self { tag: Some(tag), .. } => Target::Tag(tag),
            _ => Target::All,
        }
    }
}

fn safe_to_print(word: &str) -> String {
    let safe = match word.split_once('=').unwrap_or((word, "")) {
        _ if !may_have_password(word) => word.into(),
        (option, _) if option.starts_with("--") && !option.contains(':') => format!("{option}=…"),
        _ => "…".into(),
    };
    Escaped::<String>(safe).to_string()
}

impl Arguments {
    /// Exits for `--help`, and on a mistake.
    pub(crate) fn from_command_line() -> Self {
        Self::try_parse().unwrap_or_else(|error| {
            // clap quotes the word that is wrong, so it is given words that are safe to print.
            let words = args_os().map(|word| safe_to_print(&word.to_string_lossy()));
            Self::try_parse_from(words)
                .err()
                .unwrap_or_else(|| clap::Error::new(error.kind()))
                .exit()
        })
    }
}
