//! From a function's arguments to a prepared call: the shape, the region, the key and the options.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::spanned::Spanned;
use syn::{Expr, GenericParam, Ident, TypeParamBound};

use super::{located, private};
use crate::function::{Argument, Function, Kind};
use crate::syntax::{TypeFacts, borrowed, hidden, is_static, mentions};

/// Statements that return on a local hit, and else define `shape` and `call`.
pub(super) fn prepare(function: &Function) -> TokenStream {
    let [shape, call, region, result, may_hit] =
        ["shape", "call", "region", "result", "dogpile_may_hit"].map(hidden);
    let (krate, private) = (function.krate(), private(function));
    let (define_shape, site, key) = (shape_of(function), site(function), key_of(function));
    let (borrow_patterns, define_region) = (borrow_patterns(function), region_of(function));
    let (types, coding) = (type_parameters(function), coding_of(function));
    let (may_hit, hit) = match function.companions() {
        Some(_) => (quote!(#may_hit), quote!(#private::Started::Hit(#result))),
        None => (quote!(true), quote!(#result)),
    };
    let setters =
        function.options.setters.iter().map(|(method, argument)| quote!(.#method(#argument)));
    let (idle, max_entries) = (function.options.idle.iter(), function.options.max_entries.iter());
    let (clone_error, check_errors) = errors_of(function);
    let options = quote!(#clone_error #(.idle(#idle))* #(.max_entries(#max_entries))* .with(#krate::Options::new() #(#setters)*));
    let clones = clone_pattern_bindings(function, &options);
    let target = quote!(#private::Target::new(#region, #site, || (), &[#(&#types),*]));
    let define_shape = located(function.output.span(), quote!(#define_shape.cacheable()));
    quote! {
        let #shape = #define_shape;
        #check_errors
        let #call = {
            #borrow_patterns
            #define_region
            // Not the block's tail, where the temporaries of `key` would outlive `region`.
            let #call = match #shape.look_up(#may_hit, #target, #key, #coding) {
                ::core::result::Result::Ok(#result) => return #hit,
                ::core::result::Result::Err(#call) => { #clones #call #options }
            };
            #call
        };
    }
}

/// The call that sets `clone_error`, or else a statement that `error_ttl` can do without it.
fn errors_of(function: &Function) -> (TokenStream, TokenStream) {
    let (options, shape) = (&function.options, hidden("shape"));
    match &options.clone_error {
        Some(clone) => {
            let method = located(options.span_of(&["clone_error"]), quote!(.clone_error));
            (quote!(#method(#clone)), quote!())
        }
        None if options.has("error_ttl") => {
            (quote!(), located(options.span_of(&["error_ttl"]), quote!(#shape.keeps_errors();)))
        }
        None => Default::default(),
    }
}

/// How the value is encoded, and what may compare it.
fn coding_of(function: &Function) -> TokenStream {
    let (private, shape) = (private(function), hidden("shape"));
    if function.options.local {
        return quote!(#private::Unencoded, ::core::default::Default::default());
    }
    let coding = match &function.options.codec {
        Some(codec) => located(codec.span(), quote!(#private::ByCodec::<#codec>::NEW)),
        None => located(function.output.span(), quote!(#private::BySerde)),
    };
    quote!(#coding, (#shape.eq_fn(), #shape.debug_fn()))
}

pub(super) fn shape_of(function: &Function) -> TokenStream {
    let (private, output) = (private(function), &function.output);
    // Method lookup ignores lifetimes, so it would pick sharing for an error that cannot have it.
    let may_borrow = function.apparent_result().1.is_some_and(|error| {
        let lasts = |bound: &TypeParamBound| matches!(bound, TypeParamBound::Lifetime(it) if is_static(Some(it)));
        let generics = &function.item.sig.generics;
        let in_where_clause = |name: &Ident| {
            let mut predicates = generics.where_clause.iter().flat_map(|clause| &clause.predicates);
            predicates.any(|it| matches!(it, syn::WherePredicate::Type(it) if mentions(&it.bounded_ty, name) && it.bounds.iter().any(lasts)))
        };
        let mut unbounded = generics.type_params().filter(|it| !it.bounds.iter().any(lasts) && !in_where_clause(&it.ident));
        TypeFacts::of(error).borrows || unbounded.any(|param| mentions(error, &param.ident))
    });
    let returns = match may_borrow {
        false => quote!(Returns),
        true if function.options.has("error_ttl") => quote!(ReturnsDescribedError),
        true => quote!(ReturnsOwnError),
    };
    quote!(#private::#returns::<#output>::NEW.shape())
}

/// An expression of type `&'static Site`.
pub(super) fn site(function: &Function) -> TokenStream {
    let (private, name, digest) = (private(function), function.name(), function.digest);
    let options = &function.options;
    let (namespace, version) = (options.namespace.iter(), options.version.iter());
    let owner = match function.companions() {
        _ if function.is_method => quote!(owner: #private::Owner::Method,),
        None => quote!(owner: #private::Owner::Function,),
        Some(_) => quote!(),
    };
    let flags = [
        ("hash_key", options.hash_key),
        ("lossy", options.lossy),
        ("background", options.background),
        ("local", options.local),
        ("plain", function.is_plain()),
        ("bounded", options.max_entries.is_some()),
        ("instrumented", function.instrument().is_some()),
        ("ttl_varies", options.ttl_varies || options.ttl_from.is_some()),
    ];
    let flags = flags.into_iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| hidden(flag));
    quote!(&#private::Site {
        name: #name,
        module: ::core::module_path!(),
        position: (::core::line!(), ::core::column!()),
        digest: #digest,
        #owner
        #(namespace: ::core::option::Option::Some(#namespace),)*
        #(version: ::core::option::Option::Some(#version),)*
        #(#flags: true,)*
        ..#private::Site::DEFAULT
    })
}

/// Statements that define `region`.
pub(super) fn region_of(function: &Function) -> TokenStream {
    let (krate, region) = (function.krate(), hidden("region"));
    match &function.options.region {
        Some(expr) => quote!(let #region: &#krate::Region = &(#expr);),
        None => quote!(let #region = #krate::global();),
    }
}

/// Brings the names inside an argument's pattern into scope, as references.
pub(super) fn borrow_pattern(argument: &Argument) -> Option<TokenStream> {
    let Kind::Pattern(_, borrowing) = &argument.kind else { return None };
    let (name, cfg, pattern) = (&argument.name, argument.cfg(), &borrowing.pattern);
    let reference = (!borrowing.explicit).then(|| quote!(&));
    Some(
        quote!(#cfg #[allow(unused_variables, clippy::all, clippy::pedantic)] let #pattern = #reference #name;),
    )
}

fn borrow_patterns(function: &Function) -> TokenStream {
    function.arguments.iter().filter_map(borrow_pattern).collect()
}

/// Gives the borrowed names that `user` mentions the types that they have in the body, if they are `Clone`.
pub(super) fn clone_pattern_bindings(function: &Function, user: &impl ToTokens) -> TokenStream {
    let patterns = function.arguments.iter().filter(|it| matches!(it.kind, Kind::Pattern(..)));
    let names = patterns.flat_map(Argument::bindings).filter(|name| mentions(user, name));
    let private = private(function);
    let clone =
        |name| quote!(#[allow(unused_variables)] let #name = #private::Binding::of(#name).get(););
    names.map(clone).collect()
}

/// The key, as `(&a, (&b, ()))`. The members of `key` stand in it as arguments would.
fn key_of(function: &Function) -> TokenStream {
    let (private, rest) = (private(function), hidden("rest"));
    let part = |span, borrowed| located(span, quote!(#private::Part(#borrowed).required()));
    let member = |expr: &Expr| (quote!(), part(expr.span(), borrowed(expr)));
    let mut parts = Vec::new();
    match &function.options.key {
        Some(Expr::Tuple(tuple)) => parts.extend(tuple.elems.iter().map(member)),
        Some(expr) => parts.push(member(expr)),
        None => {
            for argument in &function.arguments {
                let (name, cfg) = (&argument.name, argument.cfg());
                if argument.bindings().is_empty() {
                    parts.push((cfg.clone(), quote!(#private::Part(&#name).optional())));
                }
                let kept = argument.bindings().iter().filter(|name| !function.is_skipped(name));
                parts.extend(kept.map(|name| (cfg.clone(), part(name.span(), quote!(&#name)))));
            }
        }
    }
    parts.into_iter().rfold(quote!(()), |after, (cfg, part)| {
        if cfg.is_empty() {
            quote!((#part, #after))
        } else {
            quote!({ let #rest = #after; #cfg let #rest = (#part, #rest); #rest })
        }
    })
}

/// Expressions that name the function's type and const parameters, anonymous ones included.
fn type_parameters(function: &Function) -> Vec<TokenStream> {
    let named = function.item.sig.generics.params.iter().filter_map(|param| match param {
        GenericParam::Type(syn::TypeParam { ident, .. })
        | GenericParam::Const(syn::ConstParam { ident, .. })
            if function.is_skipped(ident) =>
        {
            None
        }
        GenericParam::Type(syn::TypeParam { ident, .. }) => {
            Some(quote!(::core::any::type_name::<#ident>()))
        }
        GenericParam::Const(syn::ConstParam { ident, .. }) => Some(quote!(#ident)),
        GenericParam::Lifetime(_) => None,
    });
    let in_key =
        |argument: &&Argument| function.options.key.is_none() && function.is_in_key(argument);
    let anonymous =
        function.arguments.iter().filter(|it| TypeFacts::of(&it.ty).has_impl_trait).filter(in_key);
    named
        .chain(anonymous.map(|Argument { name, .. }| quote!(::core::any::type_name_of_val(&#name))))
        .collect()
}
