use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};

use crate::PATIENCE;

/// What can be done to a process short of killing it.
#[derive(Clone, Copy, Debug)]
pub enum Signal {
    /// It stops answering, but keeps its connections.
    Stop,
    /// It goes on.
    Continue,
    /// It is asked to shut down.
    Terminate,
}

/// A child process that is spoken to in lines, and killed when dropped.
pub struct Process {
    child: Child,
    lines: Receiver<String>,
}

impl Process {
    /// Starts it, with pipes for its input and output.
    pub fn spawn(command: &mut Command) -> Self {
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child = child
            .unwrap_or_else(|error| panic!("cannot start {:?}: {error}", command.get_program()));
        let (send, lines) = channel();
        let output = BufReader::new(child.stdout.take().expect("piped"));
        std::thread::spawn(move || {
            output.lines().map_while(Result::ok).try_for_each(|line| send.send(line))
        });
        Self { child, lines }
    }

    /// Writes a line to it.
    pub fn send(&mut self, line: &str) {
        writeln!(self.child.stdin.as_mut().expect("piped"), "{line}")
            .expect("the child reads its input");
    }

    /// What follows `marker` in the next line that has it. Lines before that are passed over.
    #[track_caller]
    pub fn expect(&self, marker: &str) -> String {
        let mut passed = Vec::new();
        while let Ok(line) = self.lines.recv_timeout(4 * PATIENCE) {
            match line.split_once(marker) {
                Some((_, rest)) => return rest.trim().to_owned(),
                None => passed.push(line),
            }
        }
        panic!("the child never said {marker:?}, only {passed:#?}")
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: Signal) {
        let name = match signal {
            Signal::Stop => "STOP",
            Signal::Continue => "CONT",
            Signal::Terminate => "TERM",
        };
        // The shell's own `kill`, since minimal systems have no other.
        let status = Command::new("sh")
            .arg("-c")
            .arg(format!("kill -s {name} {}", self.child.id()))
            .status();
        assert!(status.is_ok_and(|status| status.success()), "cannot send SIG{name}");
    }

    /// If it has ended: whether it succeeded.
    pub fn ended(&mut self) -> Option<bool> {
        self.child.try_wait().expect("the child is ours").map(|status| status.success())
    }

    /// `kill -9`
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
