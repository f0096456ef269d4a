package spool

import (
	"testing"

	"github.com/pipepost/pipepost/internal/proctest/layout"
)

func TestStoredFieldsStayWhereTheyAre(t *testing.T) {
	layout.Check[Shared](t, 20, layout.Fields{
		"length": {0, 4}, "reach": {4, 4}, "grown": {8, 4}, "trimmed": {12, 4},
		"nextFit": {16, 4}, // blank in the first release
	})
	layout.Check[row](t, 16, layout.Fields{"stamp": {0, 8}, "next": {8, 4}, "pins": {12, 4}})
}
