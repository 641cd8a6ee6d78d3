from frailtyzoo._command import main

raise SystemExit(main())
