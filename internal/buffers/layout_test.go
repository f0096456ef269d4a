package buffers

import (
	"testing"

	"github.com/pipepost/pipepost/internal/proctest/layout"
)

func TestStoredFieldsStayWhereTheyAre(t *testing.T) {
	layout.Check[row](t, 16, layout.Fields{"stamp": {0, 8}, "pages": {8, 4}, "pins": {12, 4}})
}
