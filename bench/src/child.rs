//! Copies of this program, for what needs a second process or a fresh heap.

use std::process::Command;

use dogpile_harness::Process;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{memory, permits, stampede, trips};

#[derive(Serialize, Deserialize)]
pub(crate) enum Task {
    Connect(String),
    Wave(stampede::Contender, u64),
    Wait(u64),
    Limited(permits::Calls),
    Memory(memory::Work),
}

pub(crate) struct Child(Process);

impl Child {
    pub(crate) fn start() -> Self {
        Self(Process::spawn(Command::new(std::env::current_exe().unwrap()).arg("child")))
    }

    pub(crate) fn on(url: &str) -> Self {
        let mut child = Self::start();
        child.send(&Task::Connect(url.to_owned()));
        child.receive::<()>();
        child
    }

    pub(crate) fn send(&mut self, task: &Task) {
        self.0.send(&json!(task).to_string());
    }

    pub(crate) fn receive<T: DeserializeOwned>(&self) -> T {
        serde_json::from_str(&self.0.expect("result:")).unwrap()
    }
}

pub(crate) fn serve() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    for line in std::io::stdin().lines() {
        let task = async move {
            match serde_json::from_str(&line.unwrap()).unwrap() {
                Task::Connect(url) => json!(stampede::connect(url).await),
                Task::Wave(contender, key) => json!(stampede::wave(contender, key).await),
                Task::Wait(key) => json!(trips::wait_for(key).await),
                Task::Limited(calls) => json!(permits::call(calls).await),
                Task::Memory(work) => json!(memory::measure(work).await),
            }
        };
        println!("result: {}", runtime.block_on(runtime.spawn(task)).unwrap());
    }
}
