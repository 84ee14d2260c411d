package main

import (
	"go/types"
	"slices"
	"strings"
)

// obtainable has the named types of which another program can get a value, other than nil.
//
// A program cannot name an internal type. Where a struct that it fills in has a pointer to one, or
// an internal interface, it can only leave that field nil. So it cannot use what such a type has.
type obtainable struct {
	module string
	// given has the types that the module hands out, and zero those that a program has only as zero
	// values, or fills in itself.
	given, zero map[*types.TypeName]bool
}

func findObtainable(module string, public []*types.Package) obtainable {
	o := obtainable{module, map[*types.TypeName]bool{}, map[*types.TypeName]bool{}}
	for _, p := range public {
		for _, name := range p.Scope().Names() {
			if object := p.Scope().Lookup(name); object.Exported() {
				_, isType := object.(*types.TypeName)
				o.visit(object.Type(), !isType)
			}
		}
	}
	return o
}

func (o obtainable) has(name *types.TypeName) bool { return o.given[name] || o.zero[name] }

// visit notes a type. given says that the value comes from the module.
func (o obtainable) visit(t types.Type, given bool) {
	switch t := types.Unalias(t).(type) {
	case *types.Named:
		o.visitNamed(t, given)
	case *types.Struct:
		for field := range t.Fields() {
			if field.Exported() || field.Embedded() {
				o.visit(field.Type(), given)
			}
		}
	case *types.Pointer:
		if given {
			o.visit(t.Elem(), true)
		}
	case *types.Map:
		o.visit(t.Key(), given)
		o.visit(t.Elem(), given)
	case interface{ Elem() types.Type }:
		o.visit(t.Elem(), given)
	case *types.Signature:
		// The module gives the results of its functions, and the arguments of a program's.
		for result := range t.Results().Variables() {
			o.visit(result.Type(), given)
		}
		for parameter := range t.Params().Variables() {
			o.visit(parameter.Type(), !given)
		}
	}
}

func (o obtainable) visitNamed(t *types.Named, given bool) {
	for argument := range t.TypeArgs().Types() {
		o.visit(argument, given)
	}
	name, seen := t.Origin().Obj(), o.zero
	if given {
		seen = o.given
	}
	if name.Pkg() == nil || !strings.HasPrefix(name.Pkg().Path()+"/", o.module+"/") || seen[name] {
		return
	}
	isInternal := slices.Contains(strings.Split(name.Pkg().Path(), "/"), "internal")
	if types.IsInterface(t) && isInternal && !given {
		return
	}
	seen[name] = true
	o.visit(t.Underlying(), given)
	methods := types.NewMethodSet(t)
	if !types.IsInterface(t) {
		methods = types.NewMethodSet(types.NewPointer(t))
	}
	for method := range methods.Methods() {
		if method.Obj().Exported() {
			o.visit(method.Type(), given || !types.IsInterface(t))
		}
	}
}
