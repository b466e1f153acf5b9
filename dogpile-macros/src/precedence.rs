//! Keeps the precedence of an expression that `macro_rules` has put in.
//!
//! It arrives in an invisible group, which the compiler ignores in an attribute's output. So
//! `n * $x` with `1 + 1` would turn into `n * 1 + 1`.

use proc_macro2::{Delimiter, Group, Spacing, Span, TokenStream, TokenTree};
use syn::visit_mut::{self, VisitMut};
use syn::{Expr, ItemFn, Macro};

use crate::syntax::ungrouped;

/// Opens the groups around blocks and `let` statements, which syn would take for operands.
pub(crate) fn open_statements(tokens: TokenStream) -> TokenStream {
    let open = |token| {
        let Some(group) = with_invisible_group(&token) else { return TokenStream::from(token) };
        let inner = open_statements(group.stream());
        let is_statement = group.delimiter() == Delimiter::None
            && match &Vec::from_iter(inner.clone())[..] {
                [TokenTree::Group(only)] => only.delimiter() == Delimiter::Brace,
                [TokenTree::Ident(first), ..] => first == "let",
                _ => false,
            };
        if is_statement { inner } else { regrouped(group.delimiter(), group.span(), inner).into() }
    };
    tokens.into_iter().map(open).collect()
}

/// Other groups are left as they are, since a new one has the same span for both its ends.
fn with_invisible_group(token: &TokenTree) -> Option<&Group> {
    let TokenTree::Group(group) = token else { return None };
    let has_one = group.delimiter() == Delimiter::None
        || group.stream().into_iter().any(|token| with_invisible_group(&token).is_some());
    has_one.then_some(group)
}

fn regrouped(delimiter: Delimiter, span: Span, inner: TokenStream) -> TokenTree {
    let mut group = Group::new(delimiter, inner);
    group.set_span(span);
    group.into()
}

pub(crate) fn keep_in_function(function: &mut ItemFn) {
    Ungroup.visit_item_fn_mut(function);
}

/// Where it sees no group, syn prints the parentheses that the tree needs.
struct Ungroup;

impl VisitMut for Ungroup {
    fn visit_expr_mut(&mut self, expr: &mut Expr) {
        if matches!(expr, Expr::Group(_)) {
            *expr = ungrouped(expr).clone();
        }
        visit_mut::visit_expr_mut(self, expr);
    }

    fn visit_macro_mut(&mut self, call: &mut Macro) {
        call.tokens = keep_in_tokens(std::mem::take(&mut call.tokens));
    }
}

/// For tokens whose grammar is not known. A group gets parentheses only beside an operator, since
/// elsewhere it may be no expression at all.
pub(crate) fn keep_in_tokens(tokens: TokenStream) -> TokenStream {
    let tokens = Vec::from_iter(tokens);
    let rewrite = |(at, token): (usize, &TokenTree)| {
        let Some(group) = with_invisible_group(token) else { return token.clone() };
        let is_operand = || binds_after(&tokens[..at]) || binds_before(&tokens[at + 1..]);
        let needs_parentheses =
            group.delimiter() == Delimiter::None && is_operand() && can_come_apart(group);
        let (delimiter, span) = match needs_parentheses {
            // Lints leave alone what a macro has made.
            true => (Delimiter::Parenthesis, Span::mixed_site().located_at(group.span())),
            false => (group.delimiter(), group.span()),
        };
        regrouped(delimiter, span, keep_in_tokens(group.stream()))
    };
    tokens.iter().enumerate().map(rewrite).collect()
}

fn can_come_apart(group: &Group) -> bool {
    use Expr::{Assign, Binary, Cast, Closure, Range, RawAddr, Reference, Unary};
    syn::parse2(group.stream()).is_ok_and(|expr| {
        matches!(
            ungrouped(&expr),
            Assign(_)
                | Binary(_)
                | Cast(_)
                | Closure(_)
                | Range(_)
                | RawAddr(_)
                | Reference(_)
                | Unary(_)
        )
    })
}

const OPERATORS: &str = "+-*/%^&|<>!.?";

/// Whether the last of these is an operator. Assignments and arrows bind too weakly to matter.
fn binds_after(tokens: &[TokenTree]) -> bool {
    let is_joint = |token: &TokenTree, any_of: &str| matches!(token, TokenTree::Punct(it) if it.spacing() == Spacing::Joint && any_of.contains(it.as_char()));
    match tokens {
        [.., first, TokenTree::Punct(last)] if last.as_char() == '=' => is_joint(first, "=!<>."),
        [.., first, TokenTree::Punct(last)] if last.as_char() == '>' => !is_joint(first, "=-"),
        [.., TokenTree::Punct(last)] => OPERATORS.contains(last.as_char()),
        [.., TokenTree::Ident(last)] => last == "mut",
        _ => false,
    }
}

/// Whether the first of these is an operator, a call or an index.
fn binds_before(tokens: &[TokenTree]) -> bool {
    match tokens {
        [TokenTree::Punct(first), TokenTree::Punct(next), ..] if first.as_char() == '=' => {
            first.spacing() == Spacing::Joint && next.as_char() == '='
        }
        [TokenTree::Punct(first), ..] => OPERATORS.contains(first.as_char()),
        [TokenTree::Ident(first), ..] => first == "as",
        [TokenTree::Group(first), ..] => {
            matches!(first.delimiter(), Delimiter::Parenthesis | Delimiter::Bracket)
        }
        _ => false,
    }
}
