//! The command as a process, beside a service that runs in this one.

mod change;
mod check;
mod mistakes;
mod show;
mod support;
mod top;
