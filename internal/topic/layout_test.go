package topic

import (
	"testing"

	"github.com/pipepost/pipepost/internal/proctest/layout"
)

func TestStoredFieldsStayWhereTheyAre(t *testing.T) {
	layout.Check[shared](t, 1416, layout.Fields{"sleepers": {1280, 128}, "slowest": {1408, 8}})
	layout.Check[place](t, 16, layout.Fields{"holder": {0, 8}, "count": {8, 8}})
	layout.Check[pin](t, 32, layout.Fields{"holder": {0, 8}, "number": {8, 8}, "first": {16, 8}, "last": {24, 8}})
}
