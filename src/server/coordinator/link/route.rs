//! What a worker is asked to do with a share.

use reqwest::Method;

use crate::{
    engine::hosted::ShareName,
    math::field::{Modulus, Shape},
    protocol::wire,
};

pub(in crate::server::coordinator) enum Route {
    Multiply,
    /// Keep its left side under this name.
    Keep {
        spelt: String,
    },
    /// Multiply the kept share of this name, which has that many rows, by its right side.
    Query {
        spelt: String,
        rows: usize,
        hosted: Option<ShareName>,
    },
}

impl Route {
    pub(super) fn method_and_path(&self) -> (Method, String) {
        match self {
            Self::Multiply => (Method::POST, wire::MULTIPLY_PATH.into()),
            Self::Keep { spelt } => (Method::PUT, wire::share_path(spelt)),
            Self::Query { spelt, .. } => (Method::POST, wire::share_multiply_path(spelt)),
        }
    }

    /// The words that open the body.
    pub(super) fn header(&self, p: Modulus, shape: Shape) -> Vec<u32> {
        let [p, rows, inner, cols] = wire::Header { p, shape }.words();
        match self {
            Self::Multiply => vec![p, rows, inner, cols],
            Self::Keep { .. } => vec![p, rows, inner],
            Self::Query { .. } => vec![p, inner, cols],
        }
    }

    /// The part of a share that travels: no rows without the left side, and no columns without the right.
    pub(super) fn sent(&self, share: Shape) -> Shape {
        match self {
            Self::Multiply => share,
            Self::Keep { .. } => Shape { cols: 0, ..share },
            Self::Query { .. } => Shape { rows: 0, ..share },
        }
    }

    /// The product that the worker is to give, and whether it holds the left side already.
    pub(super) fn product(&self, share: Shape) -> Option<(Shape, bool)> {
        match *self {
            Self::Multiply => Some((share, false)),
            Self::Keep { .. } => None,
            Self::Query { rows, .. } => Some((Shape { rows, ..share }, true)),
        }
    }

    pub(in crate::server::coordinator) fn bytes_exchanged(&self, share: Shape) -> u64 {
        self.sent(share).operand_bytes() + self.product(share).map_or(0, |(shape, _)| shape.product_bytes())
    }
}
