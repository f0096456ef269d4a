package sync

import (
	"testing"

	"github.com/pipepost/pipepost/internal/proctest/layout"
	"github.com/pipepost/pipepost/internal/sys"
)

func TestStoredFieldsStayWhereTheyAre(t *testing.T) {
	layout.Check[store](t, 40, layout.Fields{"commits": {0, 8}, "copies": {8, 32}})
	layout.Check[stateCopy](t, 16, layout.Fields{"offset": {0, 8}, "size": {8, 4}, "sum": {12, 4}})

	// Only a mutex with priority inheritance has these.
	layout.Check[boost](t, 32, layout.Fields{"state": {0, 8}, "holder": {8, 8}, "change": {16, 16}})
	layout.Check[change](t, 16, layout.Fields{"thread": {0, 4}, "newest": {4, 4}, "old": {8, 4}, "raised": {12, 4}})
	layout.Check[sys.Priority](t, 4, layout.Fields{"Policy": {0, 1}, "Nice": {1, 1}, "RealTime": {2, 1}, "Flags": {3, 1}})
}
