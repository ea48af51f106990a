//! The privacy rules of workers that dial out. `docs/security.md` lists them.

use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::Message;

use crate::{outbound::connected, support::*};

on_both_databases!(the_key_fixes_a_tunnels_domain, revoking_a_key_dismisses_its_workers);

fn field(workers: &[Value], name: &str) -> Vec<String> {
    workers.iter().map(|worker| worker[name].as_str().unwrap().to_owned()).collect()
}

fn is_up(api: &Api, domain: &str) -> bool {
    api.workers().iter().any(|worker| worker["domain"] == domain && worker["healthy"] == true)
}

fn the_key_fixes_a_tunnels_domain(database: Database) {
    let (service, caller) = (Service::on(&database, &[]), Caller::new());
    assert_eq!(caller.dial(&service, "").err(), Some(403));
    assert_eq!(caller.dial(&service.new_key(None), "").err(), Some(403));

    // One process, with one identity, is another replica under each key, and gets only that domain's shares.
    let (stand_ins, domains) = (StandIn::many(3, Act::Honest), ["east", "north", "south"]);
    let join = |n: usize| Tunnelled::new(&stand_ins[n], &caller, &[service.new_key(Some(domains[n]))]);
    let _tunnels = [0, 1, 2].map(join);
    until("all are up", || domains.iter().all(|domain| is_up(&service, domain)));
    service.check(&[vec![2]], &[vec![3]], json!({"bits": 4}));
    assert!(stand_ins.iter().all(|stand_in| stand_in.seen().len() == 1));

    let workers = service.workers();
    assert_eq!(field(&workers, "domain"), domains);
    let urls = field(&workers, "url");
    assert!(urls[0] != urls[1] && !service.get("/v1/workers").text().contains(&caller.identity[..16]));
    for api in [service.api.clone(), service.new_key(Some("east"))] {
        let refusal = api.post("/v1/workers", json!({"url": urls[0], "domain": "east"}));
        assert!(refusal.problem(422, "invalid-request").contains("`url`"));
    }
}

fn revoking_a_key_dismisses_its_workers(database: Database) {
    let service = Service::on(&database, &[]);
    let [old, new] = [(); 2].map(|()| service.new_key(Some("north")));
    let mut worker = Process::outbound(&service.url, &old.key, &[]);
    let first_id = field(&connected(&service, 1), "id").remove(0);
    service.delete(&format!("/v1/workers/{first_id}")).expect(204);
    assert_ne!(field(&connected(&service, 1), "id"), [first_id]);

    // Showing another key later does not save a tunnel that the revoked one opened.
    let caller = Caller::new();
    let mut tunnel = caller.open(&old);
    let _other = caller.dial(&new, "Sdmm-Held: unknown/quick\r\n");
    service.delete(&format!("/v1/keys/{}", old.key.split_once('.').unwrap().0)).expect(204);
    tunnel.wait_until_closed();
    assert_eq!(caller.dial(&old, "").err(), Some(401));
    assert!(worker.wait().code() == Some(4) && worker.log().contains("refuses the key"), "{}", worker.log());
}

#[cfg(feature = "postgres-tests")]
#[test]
fn removing_a_worker_closes_its_tunnels_on_every_coordinator() {
    let (coordinators, _database, _storage) = crate::campaign::two_coordinators(&[]);
    let key = coordinators[0].new_key(Some("north")).key;
    for revokes in [false, true] {
        let caller = Caller::new();
        let mut tunnels = coordinators.each_ref().map(|service| caller.open(&service.with_key(&key)));
        let path = match revokes {
            true => format!("/v1/keys/{}", key.split_once('.').unwrap().0),
            false => format!("/v1/workers/{}", field(&coordinators[0].workers(), "id")[0]),
        };
        coordinators[0].delete(&path).expect(204);
        tunnels.iter_mut().for_each(|tunnel| drop(tunnel.wait_until_closed()));
    }
}

/// The worker is wiped, and so is the domain that it joins. Only its identity gives it away.
#[test]
fn an_identity_under_another_domains_key_bars_that_domain() {
    let service = Service::new(&[]);
    let stand_ins = [(); 3].map(|()| StandIn::new(Act::Honest).hosting());
    let keys = ["d0", "d1", "d2"].map(|domain| [service.new_key(Some(domain))]);
    let callers = [(); 3].map(|()| Caller::new());
    let [first, second, _third] = [0, 1, 2].map(|n| Tunnelled::new(&stand_ins[n], &callers[n], &keys[n]));
    until("all are up", || ["d0", "d1", "d2"].iter().all(|domain| is_up(&service, domain)));
    let a = secret_rows(1, 4);
    let hosted = Hosted::new(&service, &a, json!({}));
    let ids = field(&service.workers(), "id");

    drop((first, second));
    stand_ins[0].keeping(|keeping| keeping.held.clear());
    let _moved = Tunnelled::new(&stand_ins[0], &callers[0].restarted(), &keys[1]);
    until("it has joined", || service.workers().len() == 4);
    assert!(ids.iter().all(|id| field(&service.workers(), "id").contains(id)), "it displaced a replica");
    service.delete(&format!("/v1/workers/{}", ids[1])).expect(204);
    let placed = || stand_ins[0].keeping(|keeping| keeping.placed.len());
    until("a repair is tried", || service.process.log().contains("another domain's share") || placed() > 1);
    assert_eq!(placed(), 1);

    let fresh = StandIn::new(Act::Honest).hosting();
    let _fresh = Tunnelled::new(&fresh, &Caller::new(), &keys[0]);
    until("it has new masks", || placed() > 1);
    hosted.until("ready");
    hosted.check(&a);
    assert_eq!(assert_kept_privately([&stand_ins[0]]), 2);

    // The replica that it left behind does not bar its old domain from the new masks.
    let refusals = || service.process.log().matches("another domain's share").count();
    let (refused_before, taken) = (refusals(), || fresh.keeping(|keeping| keeping.held.len()));
    fresh.keeping(|keeping| keeping.held.clear());
    hosted.multiply(&vec![vec![1]; 8]);
    until("a repair is tried", || taken() > 0 || refusals() > refused_before);
    assert_eq!(refusals(), refused_before);
}

on_both_databases!(a_domain_stays_barred_after_a_wiped_workers_visit);
on_both_databases!(a_domain_stays_barred_after_a_visit_through_a_tunnel);

fn a_domain_stays_barred_after_a_wiped_workers_visit(database: Database) {
    visit_bars_the_domain(database, false);
}

fn a_domain_stays_barred_after_a_visit_through_a_tunnel(database: Database) {
    visit_bars_the_domain(database, true);
}

/// The visitor lists no share, and has left before anything is sent.
fn visit_bars_the_domain(database: Database, dials_out: bool) {
    let service = Service::on(&database, &[]);
    let mut stand_ins = hosting_pool(&service, 2);
    let (visitor, caller) = (StandIn::new(Act::Honest).hosting(), Caller::new());
    let visit = |domain: &str, caller: &Caller, work: &dyn Fn()| {
        let _tunnels = dials_out.then(|| Tunnelled::new(&visitor, caller, &[service.new_key(Some(domain))]));
        let _id = (!dials_out).then(|| service.register(&visitor.url, domain));
        let own = || {
            service
                .workers()
                .into_iter()
                .find(|worker| stand_ins.iter().all(|other| worker["url"] != other.url))
        };
        until("it has joined", || own().is_some() && is_up(&service, domain));
        work();
        own().unwrap()["id"].as_str().unwrap().to_owned()
    };
    let leave = |id: String| service.delete(&format!("/v1/workers/{id}")).expect(204);
    let hosted = std::cell::OnceCell::new();
    leave(visit("home", &caller, &|| _ = hosted.set(Hosted::new(&service, &secret_rows(1, 4), json!({})))));
    visitor.keeping(|keeping| keeping.held.clear());
    leave(visit("d1", &caller.restarted(), &|| {}));

    let host = stand_ins.remove(1);
    host.keeping(|keeping| keeping.held.clear());
    let placed = || host.keeping(|keeping| keeping.placed.len());
    until("a repair is tried", || service.process.log().contains("another domain's share") || placed() > 1);
    assert_eq!(placed(), 1, "the domain was sent the masking that its visitor knew");
}

#[test]
fn no_tunnel_opens_without_tls_unless_the_admin_allows_it() {
    let [over_tls, in_plain] = ["https", "http"].map(|scheme| format!("X-Forwarded-Proto: {scheme}\r\n"));
    for (flags, opens) in [
        (&[][..], [true, false, false]),
        (&["--behind-proxy"], [false, true, false]),
        (&["--behind-proxy", "--insecure-workers"], [true, true, true]),
    ] {
        let service = Service::new(flags);
        let key = service.new_key(Some("north"));
        let outcomes = ["", &over_tls, &in_plain].map(|headers| Caller::new().dial(&key, headers).err());
        assert_eq!(outcomes, opens.map(|opens| (!opens).then_some(403)), "{flags:?}");
        assert_eq!(service.workers().len(), opens.iter().filter(|&&opens| opens).count());
    }
}

#[test]
fn a_tunnel_leads_to_no_api_and_a_workers_port_to_no_share() {
    let service = Service::new(&[]);
    let key = service.new_key(Some("north"));
    let request = format!("GET /v1/keys HTTP/1.1\r\nHost: sdmm\r\nAuthorization: Bearer {ADMIN_KEY}\r\n\r\n");
    // Empty settings, and then a promise, on the first probe's stream, of `GET https://a/`.
    let push = b"\0\0\0\x04\0\0\0\0\0\0\0\x0a\x05\x04\0\0\0\x01\0\0\0\x02\x82\x87\x84\x01\x01a";
    for bytes in [request.as_bytes(), push] {
        let mut tunnel = Caller::new().open(&key);
        tunnel.send(Message::binary(bytes.to_vec()));
        assert!(!String::from_utf8_lossy(&tunnel.wait_until_closed()).contains("key_"));
    }

    let listen = format!("127.0.0.1:{}", ports::unused());
    let _worker = Process::outbound(&service.url, &key.key, &["--listen", &listen]);
    connected(&service, 1);
    let port = Api::new(format!("http://{listen}"), None);
    assert_eq!(port.get("/healthz").status, 200);
    assert!(port.get("/metrics").text().contains("sdmm_worker_tunnels"));
    let share = Share { p: 7, shape: [1, 1, 1], right: vec![1], left: vec![1] };
    for reply in
        [port.get("/v1/shares"), port.send("/v1/multiply", share.body()), port.delete("/v1/shares/a")]
    {
        reply.problem(404, "not-found");
    }
}

#[test]
fn a_worker_that_floods_stalls_or_keeps_dialling_is_bounded_and_delays_no_other() {
    let (service, honest) = (Service::new(&[]), StandIn::many(3, Act::Honest));
    service.register_all(&honest);

    let (dialling, caller) = (service.new_key(Some("dials")), Caller::new());
    let mut last = caller.open(&dialling);
    for _ in 0..20 {
        until("the coordinator holds it", || last.has_carried_a_request());
        std::mem::replace(&mut last, caller.open(&dialling)).wait_until_closed();
    }

    // Each is well formed: a note, a WebSocket ping, and an HTTP/2 frame of a type to be ignored.
    let ignored = Message::binary([&b"\0\x40\0\xfa\0\0\0\0\0"[..], &[0; 1 << 14]].concat());
    for (n, junk) in
        [Message::text("x".repeat(1 << 14)), Message::Ping(vec![0; 125].into()), ignored].iter().enumerate()
    {
        let domain = format!("floods{n}");
        let key = service.new_key(Some(&domain));
        let mut tunnel = Caller::new().open(&key);
        assert!((0..(128 << 20) / junk.len()).any(|_| !tunnel.send(junk.clone())), "it took 128 MiB");
        let state = format!(r#"sdmm_connections{{domain="{domain}",state="flooding"}} 1"#);
        until("it is known to flood", || service.get("/metrics").text().contains(&state));
        assert_eq!(Caller::new().dial(&key, "").err(), Some(429));
    }

    let stalling = StandIn::new(Act::Trickle);
    let _tunnel = Tunnelled::new(&stalling, &Caller::new(), &[service.new_key(Some("stalls"))]);
    until("it is up", || is_up(&service, "stalls"));
    let rng = &mut rng(1);
    let request = json!({"s": 1, "partition": {"k": 1, "m": 1, "l": 1}});
    let job = service.check(&random(rng, 30, 4, 8), &random(rng, 4, 30, 8), request);
    assert_eq!(Api::domains_that_were(&job, "late"), ["stalls"]);
}

#[test]
fn a_domain_has_a_bounded_number_of_outbound_replicas() {
    let service = Service::new(&[]);
    let key = service.new_key(Some("north"));
    let workers = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 1022)
        INSERT INTO workers (id, url, endpoint, domain, created_at)
        SELECT 'wrk_' || i, 'outbound://' || i, 'outbound://' || i, 'north', 0 FROM n";
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let url = format!("sqlite://{}", service.data_dir().join("sdmm.sqlite").display());
        sqlx::query(workers).execute(&sqlx::SqlitePool::connect(&url).await.unwrap()).await.unwrap();
    });
    let callers = [(); 3].map(|()| Caller::new());
    assert_eq!(callers.each_ref().map(|caller| caller.dial(&key, "").err()), [None, None, Some(422)]);
    assert!(callers[0].restarted().dial(&key, "").is_ok());
}
