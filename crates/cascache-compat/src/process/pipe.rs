//! Talks to a program in lines of JSON.

use std::{
    fmt::Debug,
    io::{BufRead, BufReader, Write},
    path::Path,
    process::{Child, Command, Stdio},
    sync::mpsc::{self, Receiver, RecvTimeoutError},
    thread,
    time::{Duration, Instant},
};

use serde::{Serialize, de::DeserializeOwned};

const PATIENCE: Duration = Duration::from_secs(60);

/// Waits until something is so, and panics after a minute.
#[track_caller]
pub fn until(what: &str, mut is_so: impl FnMut() -> bool) {
    let started = Instant::now();
    while !is_so() {
        assert!(started.elapsed() < PATIENCE, "never: {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

/// A running program, which is killed when this is dropped.
#[derive(Debug)]
pub(super) struct Pipe {
    child: Child,
    answers: Receiver<String>,
}

impl Pipe {
    pub(super) fn start(program: &Path, setup: &impl Serialize) -> Self {
        let child = Command::new(program).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child = child.unwrap_or_else(|error| panic!("cannot run {program:?}: {error}"));
        let lines = BufReader::new(child.stdout.take().expect("stdout is piped")).lines();
        let (sender, answers) = mpsc::sync_channel(1);
        thread::spawn(move || lines.map_while(Result::ok).try_for_each(|line| sender.send(line)));
        let mut pipe = Self { child, answers };
        pipe.send(setup);
        pipe
    }

    pub(super) fn ask<T: DeserializeOwned>(&mut self, request: &(impl Serialize + Debug)) -> T {
        self.send(request);
        let answer = self.answers.recv_timeout(PATIENCE);
        let answer = answer.unwrap_or_else(|why| panic!("no answer to {request:?}: {why}"));
        serde_json::from_str(&answer).unwrap_or_else(|_| panic!("{request:?} gave {answer}"))
    }

    /// Ends the program's input, and waits for it to exit.
    pub(super) fn close(mut self) {
        drop(self.child.stdin.take());
        let last = self.answers.recv_timeout(PATIENCE);
        assert_eq!(last, Err(RecvTimeoutError::Disconnected), "the program did not exit");
        assert!(self.child.wait().is_ok_and(|status| status.success()), "its close failed");
    }

    fn send(&mut self, message: &impl Serialize) {
        let line = serde_json::to_string(message).expect("messages are plain data");
        let stdin = self.child.stdin.as_mut().expect("stdin is piped");
        writeln!(stdin, "{line}").expect("the program has exited");
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}
