package queue

import (
	"testing"

	"github.com/pipepost/pipepost/internal/proctest/layout"
)

func TestStoredFieldsStayWhereTheyAre(t *testing.T) {
	layout.Check[shared](t, 792, layout.Fields{
		"loans": {0, 8}, "loanHint": {784, 4}, "lostLoans": {788, 4},
		"digests": {16, 16}, "returns": {32, 8}, "unreported": {40, 8}, // blank in the first release
	})
	layout.Check[loanCell](t, 56, layout.Fields{
		"state": {0, 8}, "Span": {8, 40},
		"uncounted": {48, 8}, // blank in the first release
	})
	layout.Check[callCell](t, 64, layout.Fields{
		"word": {0, 8}, "id": {8, 8}, "caller": {16, 8}, "deadline": {24, 8}, "asleep": {32, 4}, "segment": {36, 4}, "size": {40, 4}, "form": {44, 1},
		"record": {48, 8}, "watches": {56, 8}, // blank in the first release
	})
}
