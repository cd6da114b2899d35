//! A child process that does not outlive its owner.

use std::{
    fmt,
    fs::{self, File},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};

const START_TIMEOUT: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(5);

/// A running server. Dropping it ends the process and waits for it.
#[derive(Debug)]
pub struct Process {
    child: Child,
    log: PathBuf,
    stop: Signal,
}

/// A server exited before it was ready. It prints the server's output.
#[derive(Debug)]
pub struct Exited(String);

impl fmt::Display for Exited {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the server exited before it was ready:\n{}", self.0)
    }
}

impl std::error::Error for Exited {}

impl Process {
    /// Runs `command` with its output in the file `log`, which is emptied first.
    pub fn spawn(command: &mut Command, log: &Path) -> Self {
        let output = File::create(log).expect("cannot create the server's log");
        let errors = output.try_clone().expect("cannot share the server's log");
        let spawned = command.stdin(Stdio::null()).stdout(output).stderr(errors).spawn();
        let child = spawned.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        Self { child, log: log.to_owned(), stop: Signal::KILL }
    }

    /// Ends the process with `signal` rather than with `SIGKILL`.
    pub fn stopped_by(mut self, signal: Signal) -> Self {
        self.stop = signal;
        self
    }

    /// Waits until `is_ready` holds.
    ///
    /// Judge by something that only this process writes, such as its [log](Self::log). An answer
    /// on its port may come from another server that won the port.
    pub fn ready_when(mut self, mut is_ready: impl FnMut(&Self) -> bool) -> Result<Self, Exited> {
        let started = Instant::now();
        while self.is_running() {
            if is_ready(&self) {
                return Ok(self);
            }
            assert!(started.elapsed() < START_TIMEOUT, "the server is not ready:\n{}", self.log());
            thread::sleep(POLL);
        }
        Err(Exited(self.log()))
    }

    /// The process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// What it has printed so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// The CPU time that it and its children have used, those that have exited included.
    pub(crate) fn cpu_time(&self) -> Duration {
        const TICK: Duration = Duration::from_millis(10);
        let own = self.id().to_string();
        let ticks = |entry: fs::DirEntry| {
            let stat = fs::read_to_string(entry.path().join("stat")).ok()?;
            let (id, rest) = (stat.split_once(' ')?.0, stat.rsplit_once(") ")?.1);
            // After the name come the state and the parent, and later four times: see proc(5).
            let fields: Vec<_> = rest.split(' ').collect();
            let times = fields.get(11..15).filter(|_| id == own || fields[1] == own)?;
            times.iter().map(|time| time.parse::<u32>().ok()).sum::<Option<u32>>()
        };
        let processes = fs::read_dir("/proc").expect("CPU time is read from Linux's /proc");
        TICK * processes.flatten().filter_map(ticks).sum()
    }

    /// Whether it has yet to exit.
    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// Suspends it. Its connections stay open and go unanswered.
    pub fn freeze(&mut self) {
        self.signal(Signal::STOP);
    }

    /// Resumes it after [`freeze`](Self::freeze).
    pub fn thaw(&mut self) {
        self.signal(Signal::CONT);
    }

    /// Ends it with no chance to save, and waits until it is gone.
    pub fn kill(&mut self) {
        self.end_with(self.stop);
    }

    /// Sends `signal`, and waits until the process is gone.
    pub(crate) fn end_with(&mut self, signal: Signal) {
        self.signal(signal);
        self.thaw();
        let _ = self.child.wait();
    }

    pub(crate) fn signal(&mut self, signal: Signal) {
        // Once the child has been reaped, its id may belong to another process.
        if self.is_running() {
            let _ = kill_process(Pid::from_child(&self.child), signal);
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
