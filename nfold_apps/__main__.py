from nfold_apps.cli import main

raise SystemExit(main())
