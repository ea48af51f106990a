//! A worker on bare sockets that records its shares, and misbehaves to order.

use std::{
    collections::BTreeMap,
    io::{self, BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

const POLL: Duration = Duration::from_millis(5);

#[derive(Clone, Debug, PartialEq)]
pub enum Act {
    Honest,
    /// Reads the share, and keeps silent until told to act otherwise.
    Hang,
    /// Reads none of the share.
    StopReading,
    /// Sends its answer a byte a second.
    Trickle,
    /// Closes the connection half-way through its answer.
    Die,
    Status(u16),
    Redirect(String),
    /// The same, after sending wrong residues.
    DieLying,
    TooShort,
    /// An answer that never ends.
    TooLong,
    /// One entry is off by one.
    Lie,
    /// The same, on only the share with this number.
    LieOn(usize),
    NotAResidue,
    /// A proxy's page of this many bytes, with status 200 and in chunks.
    Page(usize),
    /// Honest, after this long.
    Slow(Duration),
}

#[derive(Clone, PartialEq)]
pub struct Share {
    pub p: u32,
    /// Rows, inner and columns.
    pub shape: [usize; 3],
    pub right: Vec<u32>,
    pub left: Vec<u32>,
}

impl Share {
    pub fn parse(body: &[u8]) -> Self {
        let words: Vec<_> = body.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word)).collect();
        let shape = [1, 2, 3].map(|n| words[n] as usize);
        let (right, left) = words[4..].split_at(shape[1] * shape[2]);
        Self { p: words[0], shape, right: right.into(), left: left.into() }
    }

    pub fn body(&self) -> Vec<u8> {
        let header = [self.p].into_iter().chain(self.shape.map(|size| size as u32));
        header.chain(self.right.clone()).chain(self.left.clone()).flat_map(u32::to_le_bytes).collect()
    }

    /// The right answer, by the schoolbook.
    pub fn answer(&self) -> Vec<u8> {
        let [_, inner, cols] = self.shape;
        let entry = |row: &[u32], col: usize| {
            let sum: u128 = (0..inner)
                .map(|k| u128::from(u64::from(row[k]) * u64::from(self.right[k * cols + col])))
                .sum();
            (sum % u128::from(self.p)) as u32
        };
        self.left
            .chunks(inner)
            .flat_map(|row| (0..cols).flat_map(move |col| entry(row, col).to_le_bytes()))
            .collect()
    }
}

type Answerer = dyn Fn(&Share) -> Option<Vec<u8>> + Send + Sync;

struct State {
    act: Mutex<Act>,
    answerer: Box<Answerer>,
    seen: Mutex<Vec<Share>>,
    heads: Mutex<Vec<String>>,
    hanging: AtomicUsize,
    /// `None` for a worker from before hosting.
    keeping: Mutex<Option<Keeping>>,
    stopped: AtomicBool,
}

/// What a hosting stand-in holds, and all that it was ever given to hold. These have no right side.
#[derive(Default)]
pub struct Keeping {
    pub held: BTreeMap<String, Share>,
    pub placed: Vec<Share>,
    pub free_bytes: u64,
    /// While set, it takes in a share and does not reply.
    pub is_stuck: bool,
    pub takes_stacks: bool,
}

pub struct StandIn {
    pub url: String,
    state: Arc<State>,
}

impl StandIn {
    pub fn new(act: Act) -> Self {
        Self::answering(act, |share| Some(share.answer()))
    }

    /// One that multiplies with the library's kernel, for shares too large for the schoolbook.
    pub fn quick(act: Act) -> Self {
        Self::answering(act, |share| sdmm::answer(&share.body()).ok())
    }

    pub fn each<const N: usize>(acts: [Act; N]) -> [Self; N] {
        acts.map(Self::new)
    }

    pub fn many(count: usize, act: Act) -> Vec<Self> {
        (0..count).map(|_| Self::new(act.clone())).collect()
    }

    /// One whose honest answers come from elsewhere. With none, it hangs up.
    pub fn answering(act: Act, answerer: impl Fn(&Share) -> Option<Vec<u8>> + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (url, (seen, heads, hanging, stopped)) =
            (format!("http://{}", listener.local_addr().unwrap()), Default::default());
        let state = Arc::new(State {
            act: Mutex::new(act),
            answerer: Box::new(answerer),
            seen,
            heads,
            hanging,
            keeping: Mutex::default(),
            stopped,
        });
        let shared = state.clone();
        thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !shared.stopped.load(SeqCst)) {
                let state = shared.clone();
                thread::spawn(move || state.converse(&stream));
            }
        });
        Self { url, state }
    }

    /// One that also keeps shares.
    pub fn hosting(self) -> Self {
        *self.state.keeping.lock().unwrap() = Some(Keeping { free_bytes: 1 << 32, ..Keeping::default() });
        self
    }

    pub fn keeping<T>(&self, look: impl FnOnce(&mut Keeping) -> T) -> T {
        look(self.state.keeping.lock().unwrap().as_mut().unwrap())
    }

    pub fn act(&self, act: Act) {
        *self.state.act.lock().unwrap() = act;
    }

    pub fn seen(&self) -> Vec<Share> {
        self.state.seen.lock().unwrap().clone()
    }

    /// The head of every request, in lower case.
    pub fn heads(&self) -> Vec<String> {
        self.state.heads.lock().unwrap().clone()
    }

    /// Shares that it is sitting on, whose sender is still waiting.
    pub fn hanging(&self) -> usize {
        self.state.hanging.load(SeqCst)
    }
}

impl Drop for StandIn {
    fn drop(&mut self) {
        self.state.stopped.store(true, SeqCst);
        let _ = TcpStream::connect(&self.url["http://".len()..]);
    }
}

impl State {
    fn act(&self) -> Act {
        if self.stopped.load(SeqCst) { Act::Die } else { self.act.lock().unwrap().clone() }
    }

    fn converse(&self, mut stream: &TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let mut input = BufReader::new(stream);
        loop {
            let mut head = String::new();
            while !head.ends_with("\r\n\r\n") {
                if input.read_line(&mut head)? == 0 || self.stopped.load(SeqCst) {
                    return Ok(());
                }
            }
            let head = head.to_lowercase();
            self.heads.lock().unwrap().push(head.clone());
            if (head.contains(" /v1/shares") || head.contains(" /v1/stacks"))
                && self.keeping.lock().unwrap().is_some()
            {
                self.host(stream, &head, &read_body(&mut input, &head)?)?;
                continue;
            }
            if head.starts_with("get ") {
                stream.write_all(&reply(200, "", 0, &[]))?;
                continue;
            }
            while self.act() == Act::StopReading {
                thread::sleep(POLL);
            }
            self.respond(stream, Share::parse(&read_body(&mut input, &head)?))?;
        }
    }

    fn host(&self, mut stream: &TcpStream, head: &str, body: &[u8]) -> io::Result<()> {
        let words: Vec<_> = body.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word)).collect();
        let name = head.split([' ', '/']).nth(4).unwrap();
        let mut guard = self.keeping.lock().unwrap();
        let keeping = guard.as_mut().unwrap();
        match head.split(' ').next().unwrap() {
            "get" => {
                let list = serde_json::json!({"shares": Vec::from_iter(keeping.held.keys()), "free_bytes": keeping.free_bytes, "stacks": keeping.takes_stacks});
                return stream.write_all(&reply(
                    200,
                    "",
                    list.to_string().len(),
                    list.to_string().as_bytes(),
                ));
            }
            "delete" => drop(keeping.held.remove(name)),
            "put" => {
                let share = Share {
                    p: words[0],
                    shape: [words[1] as usize, words[2] as usize, 0],
                    right: Vec::new(),
                    left: words[3..].into(),
                };
                keeping.placed.push(share.clone());
                keeping.held.insert(name.into(), share);
            }
            _ if head.contains(" /v1/stacks") => {
                let names = str::from_utf8(&body[16..][..words[3] as usize]).unwrap().split('\n');
                let Some(shares) = names.map(|name| keeping.held.get(name)).collect::<Option<Vec<_>>>()
                else {
                    return stream.write_all(&reply(404, "", 0, &[]));
                };
                let mut rows = Vec::from_iter(
                    shares.iter().flat_map(|share| share.left.chunks(share.shape[1])).map(Vec::from),
                );
                drop(guard);
                if head.contains("multiply-transposed") {
                    rows = super::transposed(&rows);
                }
                let (shape, right) = (
                    [rows.len(), rows[0].len(), words[2] as usize],
                    words[4 + words[3].div_ceil(4) as usize..].into(),
                );
                return self.respond(stream, Share { p: words[0], shape, right, left: rows.concat() });
            }
            _ => {
                let Some(kept) = keeping.held.get(name).cloned() else {
                    return stream.write_all(&reply(404, "", 0, &[]));
                };
                drop(guard);
                let shape = [kept.shape[0], kept.shape[1], words[2] as usize];
                return self.respond(stream, Share { shape, right: words[3..].into(), ..kept });
            }
        }
        drop(guard);
        while self.keeping.lock().unwrap().as_ref().unwrap().is_stuck && !self.stopped.load(SeqCst) {
            thread::sleep(POLL);
        }
        stream.write_all(&reply(204, "", 0, &[]))
    }

    fn respond(&self, mut stream: &TcpStream, share: Share) -> io::Result<()> {
        let number = {
            let mut seen = self.seen.lock().unwrap();
            seen.push(share.clone());
            seen.len() - 1
        };
        self.hang(stream)?;
        let mut answer = (self.answerer)(&share).ok_or(io::ErrorKind::ConnectionAborted)?;
        let (length, act) = (answer.len(), self.act());
        let last = answer.last_chunk_mut().unwrap();
        if act == Act::Lie || act == Act::LieOn(number) {
            *last = ((u32::from_le_bytes(*last) + 1) % share.p).to_le_bytes();
        } else if act == Act::NotAResidue {
            *last = share.p.to_le_bytes();
        }
        match act {
            Act::Status(status) => stream.write_all(&reply(status, "", 0, &[])),
            Act::Redirect(url) => {
                stream.write_all(&reply(307, &format!("location: {url}/v1/multiply\r\n"), 0, &[]))
            }
            Act::TooShort => stream.write_all(&reply(200, "", length - 4, &answer[4..])),
            Act::DieLying => stream
                .write_all(&reply(200, "", length, &vec![1; length / 2]))
                .and(Err(io::ErrorKind::Other.into())),
            Act::Die => stream
                .write_all(&reply(200, "", length, &answer[..length / 2]))
                .and(Err(io::ErrorKind::Other.into())),
            Act::TooLong => {
                stream.write_all(b"HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n")?;
                std::iter::repeat(&answer).try_for_each(|answer| stream.write_all(answer))
            }
            Act::Page(bytes) => {
                let head = "HTTP/1.1 200 OK\r\ncontent-type: text/html\r\ntransfer-encoding: chunked\r\n\r\n";
                write!(stream, "{head}{}0\r\n\r\n", "4\r\n<br>\r\n".repeat(bytes / 4))
            }
            Act::Slow(delay) => {
                thread::sleep(delay);
                stream.write_all(&reply(200, "", length, &answer))
            }
            Act::Trickle => {
                stream.write_all(&reply(200, "", length, &[]))?;
                answer.chunks(1).try_for_each(|byte| {
                    stream.write_all(byte).map(|()| thread::sleep(Duration::from_secs(1)))
                })
            }
            _ => stream.write_all(&reply(200, "", length, &answer)),
        }
    }

    /// Fails if the sender hangs up first.
    fn hang(&self, stream: &TcpStream) -> io::Result<()> {
        if self.act() != Act::Hang {
            return Ok(());
        }
        stream.set_read_timeout(Some(POLL))?;
        self.hanging.fetch_add(1, SeqCst);
        let mut is_waiting = true;
        while is_waiting && self.act() == Act::Hang {
            is_waiting = stream.peek(&mut [0]).is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock);
        }
        self.hanging.fetch_sub(1, SeqCst);
        if is_waiting { stream.set_read_timeout(None) } else { Err(io::ErrorKind::ConnectionAborted.into()) }
    }
}

fn reply(status: u16, headers: &str, length: usize, body: &[u8]) -> Vec<u8> {
    [format!("HTTP/1.1 {status} -\r\n{headers}content-length: {length}\r\n\r\n").as_bytes(), body].concat()
}

fn read_body(input: &mut impl Read, head: &str) -> io::Result<Vec<u8>> {
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
    let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
    input.read_exact(&mut body).map(|()| body)
}
