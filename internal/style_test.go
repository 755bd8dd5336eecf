package internal

import (
	"go/ast"
	"go/token"
	"testing"
)

// A reader takes the header of an if or a switch for a question, and misses a step hidden there.
func TestAHeaderOnlyDeclares(t *testing.T) {
	for _, file := range sources(t) {
		for node := range ast.Preorder(file.File) {
			var init ast.Stmt
			switch statement := node.(type) {
			case *ast.IfStmt:
				init = statement.Init
			case *ast.SwitchStmt:
				init = statement.Init
			case *ast.TypeSwitchStmt:
				init = statement.Init
			}
			if init != nil && !declares(init) {
				t.Errorf("%s: give this step a line of its own", file.position(init))
			}
		}
	}
}

func declares(statement ast.Stmt) bool {
	assignment, ok := statement.(*ast.AssignStmt)
	return ok && assignment.Tok == token.DEFINE
}
