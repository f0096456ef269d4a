// Package layout lets a test pin down a struct that is stored in a file. It is apart from
// proctest so that the packages which proctest imports can use it too.
package layout

import (
	"reflect"
	"testing"

	"github.com/stretchr/testify/assert"
)

// Fields gives the offset and the size of each field, by name.
type Fields map[string][2]uintptr

// Check asserts that T has the given size and exactly these fields, blanks aside. A stored
// field may be renamed, and a blank may be put to use, but no field may ever move.
func Check[T any](t testing.TB, size uintptr, want Fields) {
	t.Helper()
	typ, got := reflect.TypeFor[T](), Fields{}
	for f := range typ.Fields() {
		if f.Name != "_" {
			got[f.Name] = [2]uintptr{f.Offset, f.Type.Size()}
		}
	}
	assert.Equal(t, want, got, "the fields of %v", typ)
	assert.Equal(t, size, typ.Size(), "the size of %v", typ)
}
