//! Drives the engine with the caller's transport, a thread for each worker and no clock.

use std::{collections::BTreeSet, panic::resume_unwind, sync::Arc, thread};

use super::{Error, invalid, residues};
use crate::{
    engine::{
        self, Action, Event, Failure, Halt, Pool, RequestId, Retries, Standings, Tile, TiledOperands, Time,
    },
    math::{
        code::{Recipient, ShareRequest, Side},
        matrix::Matrix,
    },
    protocol::wire::Header,
};

/// Gives a worker's reply to a request.
type Ask<'a> = dyn Fn(usize, &[u8]) -> Option<Vec<u8>> + Sync + 'a;

/// This many workers, each a domain named by its number.
struct Workers(usize);

impl Pool for Workers {
    type Replica = usize;
    type Rank = ();

    fn recipients(&self, _: &Tile) -> Vec<Recipient<usize>> {
        let recipient = |worker: usize| Recipient {
            domain: worker.to_string().into(),
            replicas: vec![worker],
            point: None,
            parts: Vec::new(),
        };
        (0..self.0).map(recipient).collect()
    }

    fn rank(&self, _: &usize) -> Option<()> {
        Some(())
    }
}

/// The product, and the workers that were caught lying.
pub(super) fn run(
    source: TiledOperands,
    workers: usize,
    ask: &Ask<'_>,
) -> Result<(Matrix, Vec<usize>), Error> {
    let mut product = engine::Product::new(Arc::new(source), Retries::None, Standings::default(), Time::ZERO);
    let mut liars = BTreeSet::new();
    let mut events = Vec::new();
    loop {
        let mut requests = Vec::new();
        for action in product.step(Time::ZERO, &Workers(workers), std::mem::take(&mut events)) {
            match action {
                Action::Send(id, _, request) => requests.push((id, request)),
                Action::Compute(work) => events.push(work.run()),
                Action::Quarantine(domain) => liars.extend(domain.parse::<usize>()),
                Action::Withdraw(..) | Action::Note(_) => {}
                Action::Finish(Ok(matrix)) => return Ok((matrix, liars.into_iter().collect())),
                Action::Finish(Err(Halt::TooFewDomains)) => return Err(Error::TooFewAnswers),
                Action::Finish(Err(Halt::Number(error))) => return Err(invalid(error)),
            }
        }
        events.extend(ask_all(&requests, ask)?);
    }
}

fn ask_all(requests: &[(RequestId, ShareRequest<usize>)], ask: &Ask<'_>) -> Result<Vec<Event>, Error> {
    thread::scope(|scope| {
        let calls = requests.iter().map(|(id, request)| {
            thread::Builder::new().spawn_scoped(scope, || Event::Replied(*id, ask_one(request, ask)))
        });
        let calls = calls.collect::<Result<Vec<_>, _>>()?;
        Ok(calls.into_iter().map(|call| call.join().unwrap_or_else(|panic| resume_unwind(panic))).collect())
    })
}

fn ask_one(request: &ShareRequest<usize>, ask: &Ask<'_>) -> Result<Vec<u32>, Failure> {
    let header = Header { p: request.prime(), shape: request.shape() };
    let body = header.request(|right, left| {
        let written = request.write(Side::Right, 0..header.shape.inner, right);
        written
            .and(request.write(Side::Left, 0..header.shape.rows, left))
            .expect("the round is waiting for it");
    });
    let reply = ask(*request.replica(), bytemuck::cast_slice(&body));
    let reply = reply.ok_or_else(|| Failure::NoAnswer("it failed".into()))?;
    Ok(residues(header, &reply, header.shape.product_bytes())?)
}
