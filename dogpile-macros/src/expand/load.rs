//! The load: the body with its arguments, and then `should_cache` and `ttl_from`.
//!
//! It is given the arguments when the local tier misses, and clones none until it is to load.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote};
use syn::visit_mut::VisitMut;
use syn::{Expr, Ident, Type};

use super::call::{borrow_pattern, clone_pattern_bindings};
use super::private;
use crate::function::{Argument, Function, Kind};
use crate::syntax::{RenameSelf, arguments_of, bare, free_tokens, hidden, is_static, mentions};

/// A future of the function's result. With `background`, a closure that makes one.
pub(super) fn body(function: &Function) -> TokenStream {
    let background = function.options.background;
    if !(background || function.is_judged()) {
        return uncached(function, None);
    }
    let [shape, result, value, verdict] = ["shape", "result", "value", "verdict"].map(hidden);
    let private = private(function);
    let options = &function.options;
    let (should_cache, ttl_from) = (options.should_cache.as_ref(), options.ttl_from.as_ref());
    let judges: TokenStream = should_cache.into_iter().chain(ttl_from).map(free_tokens).collect();
    let judges_self = mentions(&judges, &hidden("self"));
    let this = renamed_receiver(function)
        .filter(|_| background || judges_self || function.companions().is_some());

    let mut steps = Steps::default();
    for argument in &function.arguments {
        steps.add(argument, this.as_ref(), background, &judges);
    }
    let Steps { before_task, in_task, for_body, after_body, .. } = &steps;
    let body = uncached(function, this.as_ref());

    let ask = |question: &Expr| {
        let mut question = question.clone();
        this.iter().for_each(|this| RenameSelf(this.clone()).visit_expr_mut(&mut question));
        quote!(#shape.ask(&#value, #question))
    };
    let ttl = ttl_from.map(ask).map_or(
        quote!(::core::option::Option::None),
        |ttl| quote!(::core::convert::Into::into(#ttl)),
    );
    let mut judge = quote!(#private::Verdict::Store(#ttl));
    if let Some(keep) = should_cache.map(ask) {
        judge = quote!(if #keep { #judge } else { #private::Verdict::Refuse });
    }
    let load = quote!(async move {
        #in_task
        let #value = match #shape.split({ #for_body #body }.await) {
            ::core::result::Result::Ok(#value) => #value,
            ::core::result::Result::Err(#result) => return #private::Judged(#result, #private::Verdict::Refuse),
        };
        #after_body
        let #verdict = #judge;
        #private::Judged(#shape.ok(#value), #verdict)
    });
    if background {
        quote!(move || -> #private::Task<_> { #before_task ::std::boxed::Box::pin(#load) })
    } else {
        quote!({ #before_task #load })
    }
}

/// What `ttl_from` says of a `value` that is being saved. The arguments are still needed afterwards,
/// so it gets clones of them, as it does after a load.
pub(super) fn ttl_of_saved(function: &Function, question: &Expr) -> TokenStream {
    let [shape, value] = ["shape", "value"].map(hidden);
    let (named, mut question) = (free_tokens(question), question.clone());
    let this = renamed_receiver(function);
    this.iter().for_each(|this| RenameSelf(this.clone()).visit_expr_mut(&mut question));
    let lend = |argument: &Argument| {
        let (given, name) = (&argument.name, name_in_load(argument, this.as_ref()));
        match (&argument.kind, bare(&argument.ty)) {
            (Kind::Pattern(..), _) => borrow_pattern(argument).unwrap_or_default(),
            (_, Type::Reference(ty)) if ty.mutability.is_some() => {
                quote!(let #name = &mut *#given;)
            }
            _ => quote!(let #name = ::core::clone::Clone::clone(&#given);),
        }
    };
    let lent = function.arguments.iter().filter(|it| it.is_named_in(&named)).map(lend);
    let clones = clone_pattern_bindings(function, &named);
    quote!({ #(#lent)* #clones ::core::convert::Into::into(#shape.ask(#value, #question)) })
}

/// A name for `self`, which can be neither rebound nor cloned under its own.
fn renamed_receiver(function: &Function) -> Option<Ident> {
    Some(Ident::new("dogpile_self", function.item.sig.receiver()?.self_token.span))
}

/// The body alone, as a future.
fn uncached(function: &Function, this: Option<&Ident>) -> TokenStream {
    let (private, output) = (private(function), &function.output);
    match (function.companions(), function.is_plain()) {
        (Some(_), false) => call_without_cache(function, this),
        (Some(_), true) => {
            let call = call_without_cache(function, this);
            quote!(#private::plain(move || #call))
        }
        (None, false) => {
            let (body, never) = (in_place(function, this), hidden("never"));
            quote!(async move {
                // Fixes the block's type up front, for `?` and for coercions in `return`.
                if let ::core::option::Option::Some(#never) = ::core::option::Option::None::<#output> {
                    return #never;
                }
                #body
            })
        }
        (None, true) => {
            let body = in_place(function, this);
            quote!(#private::plain(move || -> #output { #body }))
        }
    }
}

/// What each argument needs on its way to the body, and to the judges after it.
#[derive(Default)]
struct Steps {
    before_task: TokenStream,
    in_task: TokenStream,
    for_body: TokenStream,
    after_body: TokenStream,
    clones: usize,
}

impl Steps {
    fn add(
        &mut self,
        argument: &Argument,
        this: Option<&Ident>,
        background: bool,
        judges: &TokenStream,
    ) {
        let (given, cfg) = (&argument.name, argument.cfg());
        let name = name_in_load(argument, this);
        if name != given {
            self.before_task.extend(quote!(let #name = #given;));
        }
        if background {
            self.own(name, &argument.ty, &cfg);
        }
        match (&argument.kind, bare(&argument.ty)) {
            _ if !argument.is_named_in(judges) => {}
            (Kind::Pattern(..), _) => {
                let borrow = borrow_pattern(argument);
                for binding in
                    argument.bindings().iter().filter(|binding| mentions(judges, binding))
                {
                    self.clone_for_judges(binding, quote!({ #borrow #binding }));
                }
            }
            (_, Type::Reference(ty)) if ty.mutability.is_some() => {
                self.for_body.extend(quote!(let #name = &mut *#name;))
            }
            (_, Type::Reference(_)) => {}
            _ => self.clone_for_judges(name, quote!(&#name)),
        }
    }

    fn clone_for_judges(&mut self, name: &Ident, reference: TokenStream) {
        let clone = format_ident!("{}{}", hidden("clone"), self.clones);
        self.clones += 1;
        self.in_task.extend(quote!(let #clone = ::core::clone::Clone::clone(#reference);));
        self.after_body.extend(quote!(#[allow(unused_variables)] let #name = #clone;));
    }

    /// A spawned task owns a copy of what the argument borrows, and lends it to the body.
    fn own(&mut self, name: &Ident, ty: &Type, cfg: &TokenStream) {
        let optional = arguments_of(ty, |name| name == "Option").first().copied();
        let Type::Reference(reference) = bare(optional.unwrap_or(ty)) else { return };
        if is_static(reference.lifetime.as_ref()) {
            return;
        }
        let lent = if matches!(bare(&reference.elem), Type::ImplTrait(_)) {
            quote!(_)
        } else {
            reference.elem.to_token_stream()
        };
        let (own, lend) = (
            quote!(<#lent as ::std::borrow::ToOwned>::to_owned),
            quote!(::core::borrow::Borrow::<#lent>::borrow),
        );
        let (owned, lent) = match optional {
            Some(_) => (quote!(#name.map(#own)), quote!(#name.as_ref().map(#lend))),
            None => (quote!(#own(#name)), quote!(#lend(&#name))),
        };
        self.before_task.extend(quote!(#cfg let #name = #owned;));
        self.in_task.extend(quote!(#cfg let #name = #lent;));
    }
}

fn name_in_load<'a>(argument: &'a Argument, this: Option<&'a Ident>) -> &'a Ident {
    this.filter(|_| matches!(argument.kind, Kind::Receiver)).unwrap_or(&argument.name)
}

/// `f_without_cache::<T>(a, b)`
pub(super) fn call_without_cache(function: &Function, this: Option<&Ident>) -> TokenStream {
    let (owner, callee) = (function.is_method.then(|| quote!(Self::)), function.without_cache());
    let (generics, arguments) = (function.parameters(), arguments(function, this));
    quote!(#owner #callee::<#(#generics),*>(#arguments))
}

/// `a, b,`
pub(super) fn arguments(function: &Function, this: Option<&Ident>) -> TokenStream {
    let pass = |argument: &Argument| {
        let (cfg, name) = (argument.cfg(), name_in_load(argument, this));
        quote!(#cfg #name,)
    };
    function.arguments.iter().map(pass).collect()
}

// Where there can be no companion to hold the body, it stays here. The arguments are rebound in
// order, so that they are dropped as a function drops them:
//
// let mut a = a; let arg1 = arg1; let (b, _) = arg1; body
fn in_place(function: &Function, this: Option<&Ident>) -> TokenStream {
    let mut block = function.boxed_body.clone().unwrap_or_else(|| (*function.item.block).clone());
    this.iter().for_each(|&this| RenameSelf(this.clone()).visit_block_mut(&mut block));
    let rebind = function.arguments.iter().map(|argument| {
        let (name, cfg) = (name_in_load(argument, this), argument.cfg());
        let attrs = argument.attrs.iter().cloned().chain(function.allow_unused(argument));
        let keep = quote!(#cfg #[allow(unused_mut, unused_variables)] let mut #name = #name;);
        match &argument.kind {
            Kind::Receiver if this.is_none() => quote!(let _ = &#name;),
            Kind::Receiver => keep,
            Kind::Named(pattern) => quote!(#(#attrs)* let #pattern = #name;),
            Kind::Pattern(pattern, _) => quote!(#keep #(#attrs)* let #pattern = #name;),
        }
    });
    let statements = &block.stmts;
    quote!(#(#rebind)* { #(#statements)* })
}
