// Package history_test holds mailboxes and locks to simple models, in two ways:
// one call at a time in random order, and many processes at once, whose history
// must be linearizable.
//
// The flags -rapid.seed and -rapid.checks choose other and longer sequences.
package history_test

import (
	"flag"
	"testing"

	"github.com/pipepost/pipepost/internal/proctest"
)

func TestMain(m *testing.M) {
	for name, value := range map[string]string{"seed": "1", "checks": "25", "steps": "60", "shrinktime": "2s", "nofailfile": "true"} {
		proctest.Check(flag.Set("rapid."+name, value))
	}
	proctest.Main(m)
}
