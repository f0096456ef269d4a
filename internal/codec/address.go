package codec

import (
	"reflect"
	"unsafe"
)

// This is the only file of the package that uses unsafe. The rest is sound on one
// condition: an address is used only with the plan of the type that lies there.

// An address is where a Go value lies.
type address struct{ p unsafe.Pointer }

func addressOf[T any](p *T) address { return address{unsafe.Pointer(p)} }

// addressIn returns where a pointer points, or where a slice's elements begin.
func addressIn(v reflect.Value) address { return address{v.UnsafePointer()} }

// as returns the value at a, whose type must have the same layout as T.
func as[T any](a address) *T { return (*T)(a.p) }

// asSlice returns the n values that begin at a.
func asSlice[T any](a address, n int) []T { return unsafe.Slice((*T)(a.p), n) }

func (a address) isNil() bool                 { return a.p == nil }
func (a address) plus(offset uintptr) address { return address{unsafe.Add(a.p, offset)} }

// pointer returns a as a *t. Through it, even an unexported field can be set.
func (a address) pointer(t reflect.Type) reflect.Value { return reflect.NewAt(t, a.p) }

// elements returns the start and length of the slice at a, whatever its type.
func (a address) elements() (first address, n int) {
	s := *as[[]struct{}](a)
	return address{unsafe.Pointer(unsafe.SliceData(s))}, len(s)
}

// inBlocks returns s as so many whole blocks as it holds. A loop over these needs no checks
// of bounds. A Block is an array of T.
func inBlocks[Block, T any](s []T) []Block {
	n := uintptr(len(s)) * unsafe.Sizeof(*new(T)) / unsafe.Sizeof(*new(Block))
	if n == 0 {
		return nil
	}
	return unsafe.Slice((*Block)(unsafe.Pointer(&s[0])), n)
}

// bytesOf returns the bytes of s, which must not be written to.
func bytesOf(s string) []byte { return unsafe.Slice(unsafe.StringData(s), len(s)) }

// stringOf returns b as a string. Nobody may write to b afterwards.
func stringOf(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }
