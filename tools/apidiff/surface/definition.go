package main

import (
	"fmt"
	"go/token"
	"go/types"
	"strings"
)

// definition writes a type with its exported fields and methods, promoted ones too.
func (d description) definition(name string, t *types.Named) string {
	parameters, arguments := d.typeParameters(t.TypeParams())
	text, hidden := "type "+name+parameters+" ", !token.IsExported(name)
	if hidden && !d.obtainable.has(t.Origin().Obj()) {
		return text + "interface{ sealed() }"
	}
	switch underlying := t.Underlying().(type) {
	case *types.Interface:
		return text + d.interfaceType(underlying, hidden)
	case *types.Struct:
		text += d.structType(t, hidden)
	default:
		text += d.spell(underlying)
	}
	ofValue := types.NewMethodSet(t)
	for method := range types.NewMethodSet(types.NewPointer(t)).Methods() {
		if f := method.Obj(); f.Exported() {
			receiver := name + arguments
			if ofValue.Lookup(f.Pkg(), f.Name()) == nil {
				receiver = "*" + receiver
			}
			text += fmt.Sprintf("\nfunc (%s) %s%s { panic(0) }", receiver, f.Name(), d.signature(f))
		}
	}
	return text
}

// interfaceType seals a hidden interface, which lets it gain methods.
func (d description) interfaceType(t *types.Interface, hidden bool) string {
	if !t.IsMethodSet() {
		return d.spell(t)
	}
	text, sealed := "interface {\n", hidden
	for method := range t.Methods() {
		sealed = sealed || !method.Exported()
		if method.Exported() {
			text += method.Name() + d.signature(method) + "\n"
		}
	}
	if sealed {
		text += "sealed()\n"
	}
	return text + "}"
}

// structType makes no promise that a hidden struct can be compared, which lets it gain any field.
func (d description) structType(t *types.Named, hidden bool) string {
	var fields []string
	for _, field := range fieldsWithin(t, map[types.Type]bool{}) {
		// Another field may shadow it.
		if selected, _, _ := types.LookupFieldOrMethod(t, true, nil, field.Name()); selected == field {
			fields = append(fields, field.Name()+" "+d.spell(field.Type()))
		}
	}
	if hidden || !types.Comparable(t) {
		fields = append(fields, "_ func()")
	}
	return "struct {\n" + strings.Join(fields, "\n") + "\n}"
}

// fieldsWithin returns the exported fields of a struct and of all that it embeds.
func fieldsWithin(t types.Type, seen map[types.Type]bool) (fields []*types.Var) {
	if pointer, ok := t.Underlying().(*types.Pointer); ok {
		t = pointer.Elem()
	}
	s, ok := t.Underlying().(*types.Struct)
	if !ok || seen[s] {
		return nil
	}
	seen[s] = true
	for field := range s.Fields() {
		if field.Exported() {
			fields = append(fields, field)
		}
		if field.Embedded() {
			fields = append(fields, fieldsWithin(field.Type(), seen)...)
		}
	}
	return fields
}
