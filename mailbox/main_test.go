package mailbox_test

import (
	"testing"

	"github.com/pipepost/pipepost/internal/proctest"
)

func TestMain(m *testing.M) { proctest.Main(m) }
