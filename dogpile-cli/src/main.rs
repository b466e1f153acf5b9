//! The `dogpile` command. `docs/incidents.md` is its manual.

mod arguments;
mod cache;
mod commands;
mod output;
mod progress;
mod value;

use std::process::ExitCode;

use dogpile::Error;

use crate::arguments::{Arguments, Command};
use crate::cache::Cache;
use crate::commands::change::Effect;
use crate::commands::{change, check, show, top};

async fn run(Arguments { location, json, command }: Arguments) -> Result<(), Error> {
    let open = || Cache::open(&location);
    match command {
        Command::Check => {
            let report = check::run(&location).await?;
            output::print(&report, json)?;
            report.verdict()
        }
        Command::Top => output::print(&top::run(&open().await?).await?, json),
        Command::Show { key } => output::print(&show::run(&open().await?, &key).await?, json),
        Command::Invalidate(which) => {
            output::print(&change::run(&open().await?, &which, Effect::Invalidated).await?, json)
        }
        Command::Expire(which) => {
            output::print(&change::run(&open().await?, &which, Effect::Expired).await?, json)
        }
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match run(Arguments::from_command_line()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::print_error(&error);
            ExitCode::FAILURE
        }
    }
}
