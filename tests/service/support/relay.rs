//! A relay between workers and a coordinator, which can cut its connections or hold them up.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

/// What becomes of a connection once the coordinator has sent so many more bytes on it.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Passage {
    #[default]
    Free,
    CutAfter(usize),
    /// The coordinator's further bytes wait until the passage changes.
    HeldAfter(usize),
}

#[derive(Default)]
struct State {
    passage: Passage,
    /// Connections that were cut or held.
    hindered: usize,
    is_dropped: bool,
}

pub struct Relay {
    pub url: String,
    state: Arc<Mutex<State>>,
}

impl Relay {
    /// Connections go to the ports in turn, as through a balancer.
    pub fn new(ports: &[u16]) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (url, state) =
            (format!("http://{}", listener.local_addr().unwrap()), Arc::<Mutex<State>>::default());
        let (shared, ports) = (state.clone(), ports.to_vec());
        thread::spawn(move || {
            let callers = listener.incoming().flatten().take_while(|_| !shared.lock().unwrap().is_dropped);
            for (worker, port) in callers.zip(ports.into_iter().cycle()) {
                let state = shared.clone();
                thread::spawn(move || relay(&worker, &TcpStream::connect(("127.0.0.1", port))?, &state));
            }
        });
        Self { url, state }
    }

    pub fn set(&self, passage: Passage) {
        self.state.lock().unwrap().passage = passage;
    }

    pub fn hindered(&self) -> usize {
        self.state.lock().unwrap().hindered
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        *self.state.lock().unwrap() = State { is_dropped: true, ..State::default() };
        let _ = TcpStream::connect(&self.url["http://".len()..]);
    }
}

fn relay(worker: &TcpStream, coordinator: &TcpStream, state: &Mutex<State>) -> io::Result<()> {
    let close = || [worker, coordinator].map(|stream| stream.shutdown(Shutdown::Both));
    worker.set_nodelay(true)?;
    coordinator.set_nodelay(true)?;
    thread::scope(|scope| {
        scope.spawn(|| (io::copy(&mut &*worker, &mut &*coordinator), close()));
        let outcome = pass_to_worker(coordinator, worker, state);
        let _ = close();
        outcome
    })
}

fn pass_to_worker(
    mut coordinator: &TcpStream,
    mut worker: &TcpStream,
    state: &Mutex<State>,
) -> io::Result<()> {
    let (mut buffer, mut passed) = (vec![0; 1 << 16], 0);
    while let count @ 1.. = coordinator.read(&mut buffer)? {
        let passage = state.lock().unwrap().passage;
        let room = match passage {
            Passage::Free => usize::MAX,
            Passage::CutAfter(bytes) | Passage::HeldAfter(bytes) => bytes.saturating_sub(passed),
        };
        passed = if passage == Passage::Free { 0 } else { passed + count };
        let (before, after) = buffer[..count].split_at(count.min(room));
        worker.write_all(before)?;
        if !after.is_empty() {
            state.lock().unwrap().hindered += 1;
            if matches!(passage, Passage::CutAfter(_)) {
                break;
            }
            while state.lock().unwrap().passage == passage {
                thread::sleep(Duration::from_millis(5));
            }
            worker.write_all(after)?;
        }
    }
    Ok(())
}
